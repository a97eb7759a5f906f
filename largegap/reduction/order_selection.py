"""The least order that meets a given gap."""

import math
from dataclasses import replace
from functools import cache

from largegap.dense.discrepancy import Size
from largegap.reduction.candidates import Candidate, cross_checked
from largegap.reduction.fixed_points import Settings, best_fixed_point
from largegap.reduction.minimization import local_minimum
from largegap.reduction.shortfalls import lost_unstable_poles
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.refinement import Workspace

# The surrogate's error as a share of max_gap. It is added to the estimate before the two compare.
_MAX_GAP_SHARE = 0.005
# The gap need not fall with each order: an odd one may gain nothing on a model of complex pairs.
_MISSES = 2


def least_order(
    workspace: Workspace, max_gap: float, max_order: float, settings: Settings
) -> tuple[Candidate, str | None]:
    """Return the smallest model found within ``max_gap``, or the best one and why it is not."""
    gap = max_gap
    if math.isfinite(max_order):  # No use resolving a gap that this order cannot reach.
        workspace.prepare_order(int(max_order))
        gap = max(gap, workspace.reference.best_gaps(int(max_order)).h2)
    while workspace.sharpen(Size(workspace.tolerance(_MAX_GAP_SHARE) * gap, math.inf)):
        pass
    reference = workspace.reference
    highest = int(min(max_order, reference.model.order))
    lowest = min(max(1, len(reference.unstable) - reference.undamped), highest)
    error = reference.error.h2
    if workspace.model.passive:
        error *= min(error / max_gap, 1) / 2
    allowed = max_gap - max(error, ROUNDING * reference.norm)
    orders = range(lowest, highest + 1)
    top = next((r for r in orders if reference.best_gaps(r).h2 <= allowed), highest)

    workspace.prepare_order(top)  # In H∞ too, which a controller's verdict rests on.
    reference = workspace.reference

    @cache
    def attempt(order: int) -> Candidate:
        first = best_fixed_point(reference, order, replace(settings, hasty=True))
        return local_minimum(reference, first, settings, allowed if order < highest else math.inf)

    def meets(candidate: Candidate) -> bool:
        return candidate.gap <= allowed and not lost_unstable_poles(reference, candidate)

    best = attempt(top)
    while not meets(best) and top < highest:
        best = attempt(top := top + 1)
    if not meets(best):
        limit = "max_order" if top == max_order else "the accuracy of the surrogate, or rounding,"
        return best, (
            f"A gap of {max_gap:g} is out of reach: {limit} stops the search at order {top}, with "
            f"an estimated gap of {best.gap:.1e}. That model is returned."
        )
    # A minimum beats LQG-BT by a like factor at nearby orders, which predicts the least one.
    factor = best.gap / (reference.best_gaps(top).h2 or 1)
    guess = next((r for r in orders if factor * reference.best_gaps(r).h2 <= allowed), top)
    best = next(filter(meets, map(attempt, range(min(guess, top), top + 1))))
    for order in reversed(range(lowest, best.model.order)):
        if best.model.order - order > _MISSES:
            break
        if meets(candidate := attempt(order)):
            best = candidate
    return cross_checked(workspace, best), None
