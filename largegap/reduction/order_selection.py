"""The least order that meets a given gap."""

import math
from functools import cache

from largegap.budget import limit_reached, out_of_time
from largegap.dense.discrepancy import Size
from largegap.reduction.candidates import Candidate, cross_checked
from largegap.reduction.fixed_points import Settings
from largegap.reduction.minimization import local_minimum, no_worse_than
from largegap.reduction.shortfalls import lost_unstable_poles
from largegap.shortfall import Note, Shortfall
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.refinement import Workspace

# The surrogate's error as a share of max_gap. It is added to the estimate before the two compare.
_MAX_GAP_SHARE = 0.005
# The gap need not fall with each order: an odd one may gain nothing on a model of complex pairs.
_MISSES = 2


def least_order(
    workspace: Workspace, max_gap: float, max_order: float, settings: Settings
) -> tuple[Candidate, list[Note]]:
    """Return the smallest model found within ``max_gap``, or the best one and why it is not."""
    gap = max_gap
    if math.isfinite(max_order):  # No use resolving a gap that this order cannot reach.
        workspace.prepare_order(int(max_order))
        gap = max(gap, workspace.reference.best_gaps(int(max_order)).h2)
    while workspace.sharpen(Size(workspace.pace.tolerance(_MAX_GAP_SHARE) * gap, math.inf)):
        pass
    reference = workspace.reference
    highest = int(min(max_order, reference.model.order))
    lowest = min(max(1, reference.least_order), highest)
    error = workspace.pace.effect(reference.error.h2, max_gap)
    allowed = max_gap - max(error, ROUNDING * reference.norm)
    orders = range(lowest, highest + 1)
    top = next((r for r in orders if reference.best_gaps(r).h2 <= allowed), highest)

    workspace.prepare_order(top)  # In H∞ too, which a controller's verdict rests on.
    reference = workspace.reference
    allowed = math.sqrt(max(max(allowed, 0) ** 2 - reference.remainder**2, 0))

    @cache
    def attempt(order: int) -> Candidate:
        return local_minimum(reference, order, settings, allowed if order < highest else math.inf)

    def meets(candidate: Candidate) -> bool:
        return candidate.gap <= allowed and not lost_unstable_poles(reference, candidate)

    best = attempt(top)
    while not meets(best) and top < highest and not out_of_time():
        top += 1
        best = no_worse_than(reference, best, attempt(top))
    if not meets(best):
        limit = "max_order" if top == max_order else "the accuracy of the surrogate, or rounding,"
        if limit_reached():
            limit = "the time limit"
        note = Shortfall.GAP_OUT_OF_REACH.note(goal=max_gap, limit=limit, order=top, gap=best.gap)
        return best, [note]
    # A minimum beats LQG-BT by a like factor at nearby orders, which predicts the least one.
    factor = best.gap / (reference.best_gaps(top).h2 or 1)
    guess = next((r for r in orders if factor * reference.best_gaps(r).h2 <= allowed), top)
    best = next(filter(meets, map(attempt, range(guess, top))), best)
    for order in reversed(range(lowest, best.model.order)):
        if best.model.order - order > _MISSES or out_of_time():
            break
        if meets(candidate := attempt(order)):
            best = candidate
    return cross_checked(workspace, best), []
