"""Turn a candidate into a result, with notes that say in plain words what falls short."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from largegap.budget import exceeded_time_limit
from largegap.dense.modes import ProjectedModel, not_stable
from largegap.dense.scaling import realization_scales
from largegap.dense.statespace import StateSpace
from largegap.errors import NumericalError
from largegap.model.opening import ambiguous_matrix_notes, as_user_matrix
from largegap.model.ports import Ports
from largegap.model.system import replicated_on
from largegap.reduction.candidates import Candidate
from largegap.reduction.interpolation import mirrored_poles
from largegap.reduction.result import Result, Stats
from largegap.reduction.verification import MAX_INTERPOLATION_ERROR
from largegap.shortfall import NOT_CONVERGED, Note, Shortfall, distinct_shortfalls, with_time_limit
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.surrogate.demands import StopReason
from largegap.surrogate.standard_form import as_system
from largegap.surrogate.workspace import Workspace
from largegap.wording import format_poles, plural

# An H∞-gap above this shows that a lost unstable mode matters. Such a mode makes it about 1.
_LARGE_GAP = 0.5
# A range of the gap gets a remark if the ratio of its ends is above this.
_WIDE_RANGE = 1.1
# A static gain gets a remark if its relative error is above this.
_STATIC_GAIN_TOLERANCE = 0.1
# A static gain that has cancelled to this fraction of its terms is zero, and is not compared.
_CANCELLATION = 1e-6


def lost_unstable_poles(balanced: BalancedSurrogate, candidate: Candidate) -> int:
    """Count the growing poles that the reduced model lacks, if that shows in the H∞-gap.

    Poles are lacking if the reduced model has too few that are not stable, or has none of those
    within half a growing pole's modulus of it. The gap must confirm the loss, since at high gain a
    pole may cross the imaginary axis without any effect on a feedback loop. A model that has lost
    one is of no use for control.
    """
    reduced_poles = not_stable(np.linalg.eigvals(candidate.model.A))
    growing = balanced.unstable[balanced.unstable.real > 0]
    distances = abs(growing[:, None] - reduced_poles).min(axis=1, initial=np.inf)
    too_few = balanced.growing - len(reduced_poles)
    unmatched = int(np.count_nonzero(distances > abs(growing) / 2))
    if too_few <= 0 and not unmatched:
        return 0
    gap = balanced.hinf_gap(candidate.model)
    return max(too_few if gap > _LARGE_GAP else 0, unmatched if gap >= 1 else 0, 0)


def _notes(workspace: Workspace, candidate: Candidate, asked: int) -> Iterator[Note]:
    """Yield a note for each shortfall of a candidate, where the order ``asked`` was requested.

    The notes cover lost poles, a failed test on the full model (whose error is ``mismatch``), no
    convergence, a lower order than was asked, a surrogate too rough for the gap, ambiguous
    matrices, and uncertain or hidden unstable poles.
    """
    balanced, order = workspace.balanced, candidate.model.order
    yield from _lost_pole_notes(balanced, candidate)
    if candidate.mismatch is not None and candidate.mismatch > MAX_INTERPOLATION_ERROR:
        yield Shortfall.FAILED_CHECK.note(order=order, residual=candidate.mismatch)
    elif not candidate.converged:
        yield Shortfall.NO_FIXED_POINT.note(order=order)
    if order < asked:
        yield Shortfall.ORDER_NOT_NEEDED.note(asked=asked, order=order)
    if not workspace.resolves(candidate.gap):
        stop = (
            StopReason.ITERATION_LIMIT if workspace.stop is StopReason.CONVERGED else workspace.stop
        )
        yield Shortfall.ROUGH_SURROGATE.note(
            cause=stop.value, size=len(balanced.V), error=balanced.error.h2
        )
    yield from ambiguous_matrix_notes(workspace.model.system)
    yield from balanced.search_notes()
    yield from balanced.hidden_notes()


def _lost_pole_notes(balanced: BalancedSurrogate, candidate: Candidate) -> list[Note]:
    """Return a note if a candidate lacks poles that are not stable, with the first cause found.

    The causes are an order below the number of growing poles and integrators, undamped modes that
    do not fit, and growing poles that were lost although they would fit. ``balanced.unstable`` has
    the poles that are not stable, and ``balanced.undamped`` counts those on the imaginary axis that
    are not integrators.
    """
    order, unstable_count = candidate.model.order, len(balanced.unstable)
    if order < unstable_count - balanced.undamped:
        needed = balanced.least_order
        poles = plural(needed, "unstable pole")
        return [Shortfall.ORDER_TOO_LOW.note(poles=poles, order=order, needed=needed)]
    notes = list(undamped_notes(balanced, order))
    if notes:
        return notes
    lost = lost_unstable_poles(balanced, candidate)
    return [Shortfall.LOST_POLES.note(lost=lost, count=unstable_count)] if lost else []


def undamped_notes(balanced: BalancedSurrogate, order: int) -> Iterator[Note]:
    """Yield a note if a reduced model of this order cannot keep all the undamped modes.

    A higher order is suggested, unless there are too many such modes for any order.
    ``balanced.oscillations`` has their poles, two for each.
    """
    needed = len(balanced.unstable)
    if balanced.has_too_many_undamped_modes:
        advice = ""
    elif balanced.undamped and order < needed:
        advice = f" Or use an order of at least {needed}."
    else:
        return
    modes = plural(len(balanced.oscillations) // 2, "undamped mode")
    yield Shortfall.UNDAMPED_MODES.note(modes=modes, order=order, other=advice)


def _remarks(workspace: Workspace, gap_range: tuple[float, float]) -> Iterator[str]:
    """Yield the remarks on how the model was opened, a wide gap range and hidden marginal poles.

    The range is mentioned only if it is wide because unconverged Ritz modes were left out.
    """
    yield from workspace.model.remarks
    low, high = gap_range
    if workspace.balanced.remainder and high > _WIDE_RANGE * low:
        yield (
            f"The H2-gap is only known to be from {low:.2g} to {high:.2g}, since many lightly "
            "damped modes were not resolved. Rely on the upper figure, or call h2_gap, which "
            "takes longer."
        )
    hidden = workspace.balanced.hidden
    marginal = hidden[hidden.real == 0]
    if marginal.size:
        yield (
            f"The model has marginal poles at {format_poles(marginal)} that are uncontrollable or "
            "unobservable. They are left out, and no controller moves them. If they must be "
            "controlled, add an actuator or a sensor."
        )


def _prediction_remarks(
    balanced: BalancedSurrogate, model: StateSpace, ports: Ports
) -> Iterator[str]:
    """Yield a remark if the reduced model of a stable one is unstable, or has a wrong static gain.

    Neither need make the gap large, but an open-loop simulation would show them at once.
    ``balanced.open_loop`` is the surrogate before balancing, which stands for the full model. The
    gains are compared on the user's own ports.
    """
    if balanced.unstable.size:
        return
    clauses = []
    unstable = not_stable(np.linalg.eigvals(model.A))
    if unstable.size:
        clauses.append(
            f"is unstable, with poles at {format_poles(unstable)}, but the full one is not"
        )
    with suppress(la.LinAlgError):
        true, term_sizes = _static_gain(ports.wide_plant(balanced.open_loop))
        reduced, _ = _static_gain(ports.wide_plant(model))
        errors = np.where(abs(true) > _CANCELLATION * term_sizes, abs(reduced / true - 1), 0)
        worst = np.unravel_index(errors.argmax(), errors.shape)
        if errors[worst] > _STATIC_GAIN_TOLERANCE:
            channel = f" from input {worst[1]} to output {worst[0]}" if true.size > 1 else ""
            clauses.append(
                f"has the static gain {reduced[worst]:.3g}{channel}, where the full one has about "
                f"{true[worst]:.3g}"
            )
    if clauses:
        yield (
            f"The reduced model {', and it '.join(clauses)}. It is made for feedback. To simulate "
            "or predict, use approximate."
        )


def _static_gain(model: StateSpace) -> tuple[Array, Array]:
    """Return the static gain ``D − C A⁻¹ B``, and a bound on the terms that sum to ``C A⁻¹ B``.

    The bound tells whether an entry of the gain is zero by cancellation, so that its relative error
    means nothing.
    """
    A, B, C, D = model
    states = -np.linalg.inv(A) @ B
    return C @ states + D, np.outer(la.norm(C, axis=1), la.norm(states, axis=0))


def as_result(
    workspace: Workspace,
    candidate: Candidate,
    method: str,
    asked: int,
    bases: bool,
    extra_notes: Sequence[Note] = (),
) -> tuple[Result, list[Note]]:
    """Return a candidate as a result for the user, and its notes for the caller to warn about.

    The reduced model gets well-scaled states in which its marginal poles are exact, and the user's
    ports. ``asked`` is the order that was requested, and ``bases`` says whether to keep V and W.
    ``balanced.kept(order)`` has the marginal poles that the model keeps. ``extra_notes`` are the
    shortfalls that the caller has found itself.
    """
    balanced, model = workspace.balanced, candidate.model
    if not (math.isfinite(candidate.gap) and all(np.isfinite(part).all() for part in model)):
        raise NumericalError(f"no stabilizable and detectable model of order {asked} was found")
    notes = with_time_limit([*extra_notes, *_notes(workspace, candidate, asked)])
    shortfalls = distinct_shortfalls(notes)
    mirrored = model if method == "irka" else balanced.factorization_of(model).numerator
    data = mirrored_poles(mirrored).with_conjugates()
    realization = balanced.kept(model.order).made_exact(model)
    if method != "lqg-bt":  # The states of LQG-BT are balanced, and must stay so.
        realization = realization.scaled(realization_scales(realization.model))
    V, W = _full_bases(workspace, candidate, realization) if bases else (None, None)
    estimate, gap_range = _gap_estimate(workspace, candidate.gap)
    ports = Ports() if balanced.weights else workspace.ports  # A shaped plant keeps narrow ports.
    remarks = list(_remarks(workspace, gap_range))
    if method == "reduce":
        remarks += _prediction_remarks(balanced, model, ports)
    rom = as_system(ports.wide_plant(realization.model), *ports.names)
    result = Result(
        replicated_on(rom, workspace.model.dynamics.space.ranks),
        method,
        NOT_CONVERGED.isdisjoint(shortfalls),
        estimate,
        *data.widened(ports),
        candidate.history,
        balanced.unstable,
        (*(note.text for note in notes), *remarks),
        _stats(workspace, candidate),
        hinf_bound=_hinf_bound(balanced, model) if method == "lqg-bt" else None,
        V=V,
        W=W,
        shortfalls=shortfalls,
        gap_range=gap_range,
        _balanced=balanced,
        _ports=workspace.ports,
        _origin=workspace.call.origin(workspace.full, workspace.ports),
    )
    return result, notes


def _gap_estimate(workspace: Workspace, gap: float) -> tuple[float, tuple[float, float]]:
    """Return an estimate of the H2-gap to the full model, and its least and greatest value.

    ``gap`` is that to the balanced surrogate. If unconverged Ritz modes were left out of that, they
    add from nothing up to its ``remainder`` in quadrature, and the estimate is the geometric mean
    of those extremes. Otherwise the range comes from the surrogate's error, which is added to the
    estimate too if the time ran out. ``error_effect.on_gap(error, gap)`` is the most by which an
    error of the surrogate can change the gap.
    """
    balanced = workspace.balanced
    if balanced.remainder:
        greatest = math.hypot(gap, balanced.remainder)
        error = workspace.error_effect.on_gap(
            workspace.error_effect.allowed_error_ratio.h2 * gap, gap
        )
        return math.sqrt(gap * greatest), (gap - error, greatest + error)
    error = workspace.error_effect.on_gap(balanced.error.h2, gap) if gap else balanced.error.h2
    estimate = math.hypot(gap, balanced.error.h2) if exceeded_time_limit() else gap
    return estimate, (max(gap - error, 0.0), max(gap + error, estimate))


def _hinf_bound(balanced: BalancedSurrogate, model: StateSpace) -> float:
    """Return LQG-BT's bound on the H∞-gap: twice the sum of the Hankel singular values left out.

    The theory is for plain truncation. So for a model that was changed to keep marginal poles, the
    measured gap is returned if it is larger. ``balanced.values`` are the Hankel singular values of
    G_F, and ``kept(order).clusters`` the marginal poles that were kept.
    """
    bound = float(2 * balanced.values[model.order :].sum())
    return max(bound, balanced.hinf_gap(model)) if balanced.kept(model.order).clusters else bound


def _stats(workspace: Workspace, candidate: Candidate) -> Stats:
    """Return the work done in this call so far, with the surrogate's order and errors.

    ``mismatch`` is the largest relative interpolation error found on the full model.
    """
    return Stats(
        **workspace.call.work_done(),
        surrogate_order=workspace.snapshot.order,
        surrogate_error=workspace.balanced.error.h2,
        mismatch=candidate.mismatch,
    )


def _full_bases(
    workspace: Workspace, candidate: Candidate, realization: ProjectedModel
) -> tuple[Array, Array]:
    """Return the bases V and W of a candidate, lifted to the user's own states.

    ``realization`` has the change from the candidate's states to those of the model returned. The
    bases go from the surrogate's states to the scaled full model's, unless they are in those
    already, and then to the original equations. They are returned as the user's kind of matrix.
    """
    V, W = candidate.projection.V @ realization.V, candidate.projection.W @ realization.W
    if not candidate.has_full_bases:
        V, W = workspace.snapshot.lift(V), workspace.snapshot.lift(W, left=True)
    original = workspace.model.original
    V, W = original.lift(V), original.lift(W, left=True)
    return as_user_matrix(workspace.model.system, V), as_user_matrix(workspace.model.system, W)
