"""Candidates for a result, and the steps that all reduction methods have in common.

Each method keeps the marginal poles, refines the surrogate until its error is small beside the
candidate's gap, and tests the surrogate on the full model at the candidate's shifts.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.errors import NumericalError
from largegap.reduction.interpolation import mirrored_poles
from largegap.reduction.projections import ReducedModel
from largegap.reduction.verification import (
    MAX_INTERPOLATION_ERROR,
    InterpolationErrors,
    interpolation_test,
)
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.surrogate.demands import ANY_ERROR, Demand
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.workspace import Workspace


@dataclass(frozen=True)
class Candidate:
    """A reduced model with its estimated H2-gap, before it becomes a result.

    Attributes
    ----------
    projection
        The reduced model and its bases.
    gap
        Its H2-gap to the balanced surrogate, which is infinite if it has no coprime factors.
    converged
        Whether the method that found it converged, and it has failed no check since.
    history
        The largest relative change of a shift in each sweep that led to it.
    mismatch
        The largest relative interpolation error found on the full model, or None if untested.
    has_full_bases
        Whether the bases are in the states of the full model, and not in those of the surrogate.
    """

    projection: ReducedModel
    gap: float
    converged: bool
    history: tuple[float, ...] = ()
    mismatch: float | None = None
    has_full_bases: bool = False

    @property
    def model(self) -> StateSpace:
        """The reduced model, without its bases."""
        return self.projection.model


def lifted(balanced: BalancedSurrogate, projection: ReducedModel) -> ReducedModel:
    """Return a reduced model with its bases lifted from the balanced states to the surrogate's.

    The sweeps work on the balanced surrogate, which is replaced as the surrogate grows. In the
    surrogate's own states the bases stay valid, and can be lifted on to the full model's.
    """
    return ReducedModel(projection.model, balanced.V @ projection.V, balanced.W @ projection.W)


def candidate_with_marginal_poles(
    balanced: BalancedSurrogate, projection: ReducedModel, converged: bool
) -> Candidate:
    """Return a reduced model as a candidate, with the least change that keeps the marginal poles.

    Those are the poles of the balanced surrogate on the imaginary axis, such as integrators.
    ``balanced.kept(order)`` is the constraint that says which of them a model of that order must
    keep.
    """
    try:
        model = balanced.kept(projection.model.order).in_model(projection.model)
    except (NumericalError, np.linalg.LinAlgError):  # The model has no coprime factors.
        return Candidate(projection, math.inf, converged)
    return Candidate(projection._replace(model=model), balanced.h2_gap(model), converged)


def truncation(balanced: BalancedSurrogate, order: int) -> Candidate:
    """Return the LQG balanced truncation [Jonckheere1983] of the surrogate to this order.

    Marginal poles are kept, either by the least change to the truncation or by putting their
    invariant subspaces into its bases, whichever gives the smaller gap. ``balanced.kept(order)`` is
    the constraint that says which of them this order must keep.
    """
    model = balanced.model.select(slice(order))
    bases = balanced.V[:, :order], balanced.W[:, :order]
    candidates = [candidate_with_marginal_poles(balanced, ReducedModel(model, *bases), True)]
    marginal = balanced.kept(order)
    if marginal.clusters:  # Balancing may rank stable modes of high gain before the marginal ones.
        leading_states = np.eye(balanced.model.order, order)
        with suppress(np.linalg.LinAlgError):
            reduced = ReducedModel(*marginal.in_bases(leading_states, leading_states))
            projection = lifted(balanced, reduced)
            candidates.append(Candidate(projection, balanced.h2_gap(projection.model), True))
    return min(candidates, key=lambda candidate: candidate.gap)


def on_accurate_surrogate(
    workspace: Workspace, order: int, find: Callable[[BalancedSurrogate, int], Candidate]
) -> Candidate:
    """Return ``find(balanced, order)`` on a surrogate whose error is small beside the gap found.

    If the gap is too small for the surrogate to resolve, that is refined and ``find`` runs again.
    ``error_effect.allowed_error_ratio`` is the error that the surrogate may have, as a fraction of
    the gap.
    """
    workspace.prepare_order(order)

    def job(balanced: BalancedSurrogate) -> tuple[Candidate, H2AndHinfNorms]:
        """Return a candidate, and the error that the surrogate may have for it."""
        candidate = find(balanced, min(order, balanced.model.order))
        if workspace.resolves(candidate.gap):
            return candidate, ANY_ERROR
        return candidate, H2AndHinfNorms(
            h2=workspace.error_effect.allowed_error_ratio.h2 * candidate.gap, hinf=math.inf
        )

    return workspace.refine(job)


def interpolation_error(workspace: Workspace, model: StateSpace) -> float | None:
    """Return the largest relative error of the balanced surrogate at a reduced model's shifts.

    The shifts are the mirrored closed-loop poles of ``model``, and the error is against the full
    model. The surrogate is refined where it is too large. None means that no test was made, as when
    the time has run out. ``complete_schur`` is the balanced surrogate with any unconverged Ritz
    modes put back.
    """
    data = mirrored_poles(workspace.balanced.factorization_of(model).numerator)
    weights = workspace.gap.weights

    def job(snapshot: Snapshot) -> Demand[None]:
        """Demand that the surrogate pass the test at those shifts."""

        def evaluate(errors_of: InterpolationErrors) -> Array:
            """Return the errors of the balanced surrogate, or of the snapshot if that fails."""
            # Balancing costs far more than a round, so it waits until a grown surrogate passes.
            if snapshot.order != len(workspace.balanced.V):
                schur = snapshot.schur
                errors = errors_of(SchurForm(weights.shaped(schur.model)) if weights else schur)
                if errors.max() > MAX_INTERPOLATION_ERROR:
                    return errors
            return errors_of(workspace.refreshed().complete_schur)

        test = interpolation_test(snapshot, weights, data, evaluate, MAX_INTERPOLATION_ERROR)
        return Demand(None, workspace.gap, test=test)

    error = workspace.refinement.run(job).tested_error
    workspace.refreshed()
    return error


def tested_on_full_model(workspace: Workspace, candidate: Candidate) -> Candidate:
    """Return a candidate after testing the surrogate on the full model at the candidate's shifts.

    This is the check for a reduced model that need not interpolate, such as a truncation. The test
    may refine the surrogate, so the gap is measured again. A failure counts as not converged. The
    largest relative error of the test is stored as ``mismatch``. A candidate with an infinite gap
    has no shifts, and is not tested.
    """
    if not math.isfinite(candidate.gap):
        return candidate
    error = interpolation_error(workspace, candidate.model)
    has_passed = error is None or error <= MAX_INTERPOLATION_ERROR
    return replace(
        candidate,
        gap=workspace.balanced.h2_gap(candidate.model),
        converged=candidate.converged and has_passed,
        mismatch=error,
    )
