"""A reduced model on its way to being a result, and what every method demands of one."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from largegap.budget import out_of_time
from largegap.dense import coprime
from largegap.dense.discrepancy import Size
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import NumericalError
from largegap.reduction.interpolation import mirrored_poles
from largegap.reduction.projections import Projection
from largegap.reduction.verification import check_interpolation
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace

# A model that misses the full one by more than this, relatively, is not called converged.
MISS_LIMIT = 1e-3
# A failed check leads to a better surrogate and another check, up to this many in all.
CHECKS = 6


@dataclass(frozen=True)
class Candidate:
    """A reduced model with its estimated H2-gap.

    Its bases are in the surrogate's states, or in the full model's if ``full`` is set.
    """

    projection: Projection
    gap: float
    converged: bool
    history: tuple[float, ...] = ()
    mismatch: float | None = None
    full: bool = False

    @property
    def model(self) -> StateSpace:
        return self.projection.model


def lifted(reference: Reference, projection: Projection) -> Projection:
    """Return a projection of the reference's model as one of the surrogate."""
    return Projection(projection.model, reference.V @ projection.V, reference.W @ projection.W)


def keeping(reference: Reference, projection: Projection, converged: bool) -> Candidate:
    """Return a model as a candidate, with the least change that keeps the marginal poles."""
    try:
        model = reference.kept(projection.model.order).in_model(projection.model)
    except (NumericalError, np.linalg.LinAlgError):  # It has no coprime factors.
        return Candidate(projection, math.inf, converged)
    return Candidate(projection._replace(model=model), reference.h2_gap(model), converged)


def truncation(reference: Reference, order: int) -> Candidate:
    """Return LQG balanced truncation."""
    model = reference.model.select(slice(order))
    bases = reference.V[:, :order], reference.W[:, :order]
    found = [keeping(reference, Projection(model, *bases), True)]
    if (kept := reference.kept(order)).clusters:  # Stable modes at a high gain may outrank them.
        first = np.eye(reference.model.order, order)
        with suppress(np.linalg.LinAlgError):
            projection = lifted(reference, Projection(*kept.in_bases(first, first)))
            found.append(Candidate(projection, reference.h2_gap(projection.model), True))
    return min(found, key=lambda candidate: candidate.gap)


def settled(workspace: Workspace, order: int, find: Callable[[int], Candidate]) -> Candidate:
    """Find a candidate, and again on a better surrogate if its gap is too small for this one."""
    workspace.prepare_order(order)
    while True:
        candidate = find(min(order, workspace.reference.model.order))
        goal = Size(workspace.pace.share.h2 * candidate.gap, np.inf)
        if workspace.resolves(candidate.gap) or not workspace.sharpen(goal):
            return candidate


def surrogate_miss(workspace: Workspace, model: StateSpace) -> float:
    """Check the reference on the full model at a reduced one's shifts; refine where it fails."""
    surrogate, data = workspace.surrogate, mirrored_poles(coprime.numerator(model))
    check, rounds = check_interpolation(surrogate, workspace.reference.complete_form, data), 1

    def can_improve() -> bool:
        return check.misses.max() > MISS_LIMIT and rounds < CHECKS and surrogate.can_grow()

    while can_improve():
        while can_improve():  # A reference costs far more than a round, so it waits for the last.
            surrogate.enrich(check.worst)
            own, weights, rounds = surrogate.form, surrogate.weights, rounds + 1
            own = Triangular(weights.shaped(own.model)) if weights else own
            check = check_interpolation(surrogate, own, data)
        workspace.refresh()
        check = check_interpolation(surrogate, workspace.reference.complete_form, data)
    return float(check.misses.max())


def cross_checked(workspace: Workspace, candidate: Candidate) -> Candidate:
    """For a model that does not interpolate, check the surrogate itself at that model's shifts."""
    if not math.isfinite(candidate.gap) or out_of_time():
        return candidate
    miss = surrogate_miss(workspace, candidate.model)
    return replace(
        candidate,
        gap=workspace.reference.h2_gap(candidate.model),
        converged=candidate.converged and miss <= MISS_LIMIT,
        mismatch=miss,
    )
