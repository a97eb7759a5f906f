"""Past gap-IRKA: on to a local minimum of the H2-gap."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from largegap.dense import coprime
from largegap.dense.descent import GAIN, descend
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import NumericalError
from largegap.reduction.candidates import Candidate, cross_checked, lifted, settled, truncation
from largegap.reduction.fixed_points import (
    Settings,
    closed_loop_irka,
    fixed_point,
    selections,
)
from largegap.reduction.interpolation import mirrored_poles
from largegap.reduction.projections import DenseTarget, Projection
from largegap.reduction.shortfalls import lost_unstable_poles
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace

log = logging.getLogger(__name__)

# A sweep costs the order times the square of the reference's. Past this, a hunt takes many seconds.
_DEAR_SWEEP = 4e5
# Sweeps often wander before they settle. This much of that cost, under a second, is always allowed.
_PATIENCE = 200 * _DEAR_SWEEP
# Minima this far apart show that the start matters. Then every start is tried.
_APART = 1.01


def smallest_gap(workspace: Workspace, order: int, settings: Settings) -> Candidate:
    """Return the best of gap-IRKA, LQG-BT and the local minima found from them."""
    workspace.prepare_order(order)
    cost = order * workspace.reference.model.order**2
    settings = replace(settings, hasty=cost > _DEAR_SWEEP, patience=_PATIENCE / cost)
    first = fixed_point(workspace, order, settings)

    def find(order: int) -> Candidate:
        reference = workspace.reference
        return local_minimum(reference, replace(first, gap=reference.h2_gap(first.model)), settings)

    best = settled(workspace, order, find)
    # A fixed point that met its check vouches for the surrogate. One that missed may be degenerate.
    # It does not vouch for the reference, where that has lost modes.
    checked = first.converged and not workspace.reference.hidden.size
    return best if checked else cross_checked(workspace, best)


def local_minimum(
    reference: Reference, first: Candidate, settings: Settings, needed: float = math.inf
) -> Candidate:
    """There is no descent if it could not bring the gap down to what is ``needed``."""
    order = first.model.order
    if order >= reference.model.order:
        return first
    log.info("order %d: minimizing the gap", order)
    # IRKA on G_F drops the demand that the factors be normalized, so its fixed point bounds the
    # gaps near it from below. A model within GAIN of that bound needs no descent.
    baseline = truncation(reference, order)
    found = [(first, -math.inf), (baseline, -math.inf)]

    def sweep_from(start: StateSpace, hasty: bool = False) -> None:
        run = closed_loop_irka(reference, start, settings, hasty)
        if run.last:
            model = coprime.quotient(run.last.model)
            projection = lifted(reference, run.last._replace(model=model))
            candidate = Candidate(projection, reference.h2_gap(model), True)
            found.append((candidate, reference.h2_distance(run.last.model) if run.converged else 0))

    def minima() -> list[float]:
        return [bound for _, bound in found if bound > 0]

    with suppress(NumericalError):
        sweep_from(coprime.factorize(first.model).factors)
    starts = selections(reference, order)
    for start in islice(starts, 2):
        sweep_from(start, settings.hasty and bool(minima()))
    if settings.hasty and minima() and max(minima()) > _APART * min(minima()):
        for start in starts:
            sweep_from(start)

    def rank(candidate: Candidate) -> tuple[bool, float]:
        """Wandering sweeps can stray to a minimum that lacks an unstable pole. Others go first."""
        poor = settings.hasty and (
            candidate.gap > baseline.gap or lost_unstable_poles(reference, candidate) > 0
        )
        return poor, candidate.gap

    best = min((candidate for candidate, _ in found), key=rank)
    at_rest = best.gap <= 1e2 * ROUNDING * reference.norm or any(
        abs(best.gap - bound) <= GAIN * best.gap and candidate.gap <= (1 + GAIN) * best.gap
        for candidate, bound in found
    )
    bounds = [bound for _, bound in found if bound >= 0]
    if not at_rest and min(bounds, default=0) <= needed:
        start = coprime.factorize(best.model).factors
        factors, at_rest = descend(reference.factors_form, reference.h2_distance, start)
        model = coprime.quotient(factors)
        if (gap := reference.h2_gap(model)) < best.gap:
            best = min(best, Candidate(_with_bases(reference, model), gap, True), key=rank)
    return replace(best, converged=at_rest, history=first.history, mismatch=first.mismatch)


def _with_bases(reference: Reference, model: StateSpace) -> Projection:
    """Give a model that is no projection the bases that match its states at its own shifts."""
    data = mirrored_poles(coprime.numerator(model))
    V, W = DenseTarget(reference.model_form, reference.model).columns(data)
    own_V, own_W = DenseTarget(Triangular(model), model).columns(data)
    V, W = V @ np.linalg.pinv(own_V, rcond=1e-14), W @ np.linalg.pinv(own_W, rcond=1e-14)
    return lifted(reference, Projection(model, V, W))
