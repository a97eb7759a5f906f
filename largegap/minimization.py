"""Past gap-IRKA: on to a local minimum of the H2-gap, and the least order that meets a gap."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from largegap.dense import coprime
from largegap.dense.descent import GAIN, descend
from largegap.dense.discrepancy import Size
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import NumericalError
from largegap.fixed_points import (
    MISS_LIMIT,
    Candidate,
    Settings,
    best_fixed_point,
    closed_loop_irka,
    cross_checked,
    fixed_point,
    lifted,
    selections,
    settled,
    truncation,
)
from largegap.interpolation import DenseTarget, Projection, mirrored_poles
from largegap.reference import Reference
from largegap.reporting import lost_unstable_poles
from largegap.surrogate import ROUNDING
from largegap.workspace import Workspace

log = logging.getLogger(__name__)

# The surrogate's error as a share of max_gap. It is added to the estimate before the two compare.
_MAX_GAP_SHARE = 0.005
# The gap need not fall with each order: an odd one may gain nothing on a model of complex pairs.
_MISSES = 2


def smallest_gap(workspace: Workspace, order: int, settings: Settings) -> Candidate:
    """Return the best of gap-IRKA, LQG-BT and the local minima found from them."""
    first = fixed_point(workspace, order, settings)

    def find(order: int) -> Candidate:
        reference = workspace.reference
        return _minimum(reference, replace(first, gap=reference.h2_gap(first.model)), settings)

    return settled(workspace, order, find)


def _minimum(reference: Reference, first: Candidate, settings: Settings) -> Candidate:
    order = first.model.order
    if order >= reference.model.order:
        return first
    log.info("order %d: minimizing the gap", order)
    # IRKA on G_F drops the demand that the factors be normalized, so its fixed point bounds the
    # gaps near it from below. A model within GAIN of that bound needs no descent.
    found = [(first, -math.inf), (truncation(reference, order), -math.inf)]
    starts = list(islice(selections(reference, order), 2))
    with suppress(NumericalError):
        starts.append(coprime.factorize(first.model).factors)
    for start in starts:
        run = closed_loop_irka(reference, start, settings)
        if run.last:
            model = coprime.quotient(run.last.model)
            projection = lifted(reference, run.last._replace(model=model))
            candidate = Candidate(projection, reference.h2_gap(model), True)
            found.append((candidate, reference.h2_distance(run.last.model) if run.converged else 0))
    best = min((candidate for candidate, _ in found), key=lambda candidate: candidate.gap)
    at_rest = best.gap <= 1e2 * ROUNDING * reference.norm or any(
        abs(best.gap - bound) <= GAIN * best.gap and candidate.gap <= (1 + GAIN) * best.gap
        for candidate, bound in found
    )
    if not at_rest:
        start = coprime.factorize(best.model).factors
        factors, at_rest = descend(reference.factors_form, reference.h2_distance, start)
        model = coprime.quotient(factors)
        if (gap := reference.h2_gap(model)) < best.gap:
            best = Candidate(_with_bases(reference, model), gap, True)
    trusted = (first.mismatch or 0) <= MISS_LIMIT
    return replace(
        best, converged=at_rest and trusted, history=first.history, mismatch=first.mismatch
    )


def _with_bases(reference: Reference, model: StateSpace) -> Projection:
    """Give a model that is no projection the bases that match its states at its own shifts."""
    data = mirrored_poles(coprime.numerator(model))
    V, W = DenseTarget(reference.model_form, reference.model).columns(data)
    own_V, own_W = DenseTarget(Triangular(model), model).columns(data)
    V, W = V @ np.linalg.pinv(own_V, rcond=1e-14), W @ np.linalg.pinv(own_W, rcond=1e-14)
    return lifted(reference, Projection(model, V, W))


def least_order(
    workspace: Workspace, max_gap: float, max_order: float, settings: Settings
) -> tuple[Candidate, str | None]:
    """Return the smallest model found within ``max_gap``, or the best one and why it is not."""
    goal = Size(_MAX_GAP_SHARE * max_gap, math.inf)
    if math.isfinite(max_order):
        workspace.prepare_order(int(max_order))
        goal = Size(
            max(goal.h2, _MAX_GAP_SHARE * workspace.reference.best_gaps(int(max_order)).h2),
            math.inf,
        )
    while workspace.sharpen(goal):
        pass
    reference = workspace.reference
    highest = int(min(max_order, reference.model.order))
    lowest = min(max(1, len(reference.unstable)), highest)
    allowed = max_gap - max(reference.error.h2, ROUNDING * reference.norm)
    orders = range(lowest, highest + 1)
    top = next((r for r in orders if reference.best_gaps(r).h2 <= allowed), highest)

    workspace.prepare_order(top)  # In H∞ too, which a controller's verdict rests on.
    reference = workspace.reference

    def attempt(order: int) -> Candidate:
        return _minimum(reference, best_fixed_point(reference, order, settings), settings)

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
    for order in reversed(range(lowest, top)):
        if best.model.order - order > _MISSES:
            break
        if meets(candidate := attempt(order)):
            best = candidate
    return cross_checked(workspace, best), None
