"""Turn a candidate into a result, and say in plain words what falls short."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from largegap.dense import coprime
from largegap.dense.modes import not_stable
from largegap.errors import NumericalError, warn
from largegap.model.ambiguity import ambiguities
from largegap.reduction.candidates import MISS_LIMIT, Candidate
from largegap.reduction.interpolation import mirrored_poles
from largegap.reduction.result import Origin, Result, Stats
from largegap.solvers.interface import Array
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace
from largegap.surrogate.standard_form import as_system
from largegap.wording import format_poles, plural

# A lost mode that matters puts the H∞-gap at 1 or more.
_LARGE_GAP = 0.5


def lost_unstable_poles(reference: Reference, candidate: Candidate) -> int:
    """Count the unstable poles that the reduced model lacks, if that shows in the H∞-gap.

    At high gain a pole may cross the axis unnoticed by any feedback loop.
    """
    lost = reference.growing - len(not_stable(np.linalg.eigvals(candidate.model.A)))
    return lost if lost > 0 and reference.hinf_gap(candidate.model) > _LARGE_GAP else 0


def _shortfalls(workspace: Workspace, candidate: Candidate, asked: int) -> Iterator[str]:
    reference, order = workspace.reference, candidate.model.order
    unstable = len(reference.unstable)
    if unstable - reference.undamped <= order < unstable:
        yield (
            f"The model has {plural(reference.undamped // 2, 'undamped mode')} or more, and order "
            f"{order} cannot keep them all. The H2-gap holds, but the H∞-gap is about 1, so no "
            "controller is covered. Add the damping that the real plant has."
        )
    elif order < unstable:
        yield (
            f"Too small an order cannot work: the model has {plural(unstable, 'unstable pole')}, "
            f"more than the order {order}, so the gap stays near or above 1. "
            f"Use an order of at least {unstable}."
        )
    elif lost := lost_unstable_poles(reference, candidate):
        yield (
            f"The reduced model lacks {lost} of the full model's {unstable} unstable poles, so a "
            "controller designed on it may not stabilize the full model. Use a higher order."
        )
    if order < asked:
        yield (
            f"Order {asked} is more than the model needs: order {order} already reproduces it to "
            "rounding error, and is returned instead."
        )
    if not candidate.converged:
        yield f"Order {order} did not converge: " + (
            f"on the full model it misses an interpolation condition by {candidate.mismatch:.1e}."
            if (candidate.mismatch or 0) > MISS_LIMIT
            else "no fixed point was found, and the best iterate is returned."
        )
    if not workspace.resolves(candidate.gap):
        yield (
            f"The surrogate did not converge: at order {len(reference.V)} its own error is still "
            f"{reference.error.h2:.1e}, so the gap estimate {candidate.gap:.1e} is rough."
        )
    yield from ambiguities(workspace.model.original.system)
    yield from search_shortfalls(reference)
    if (growing := reference.hidden[reference.hidden.real > 0]).size:
        yield hidden_poles(growing)


def hidden_poles(poles: Array) -> str:
    return (
        f"The model has poles at {format_poles(poles)} that are not stable, and "
        "that its inputs or outputs do not see. They are left out; no controller moves them."
    )


def search_shortfalls(reference: Reference) -> Iterator[str]:
    yield from reference.search.doubts("the model")
    if reference.missed.size:
        yield f"The surrogate has no room for the unstable poles {format_poles(reference.missed)}."


def _remarks(workspace: Workspace) -> Iterator[str]:
    """Yield what is worth knowing, but is no fault."""
    hidden = workspace.reference.hidden
    if count := workspace.model.original.dirichlet_states:
        yield f"{plural(count, 'state')} read as held by a Dirichlet condition, not as dynamic."
    if (marginal := hidden[hidden.real == 0]).size:
        yield (
            f"The model has marginal poles at {format_poles(marginal)} that its inputs or outputs "
            "do not see. They are left out, and stay where they are under any controller."
        )


def as_result(
    workspace: Workspace,
    candidate: Candidate,
    method: str,
    asked: int,
    bases: bool,
    failure: str | None = None,
    quiet: bool = False,
) -> Result:
    reference, model = workspace.reference, candidate.model
    if not (math.isfinite(candidate.gap) and all(np.isfinite(part).all() for part in model)):
        raise NumericalError(f"no stabilizable and detectable model of order {asked} was found")
    notes = ([failure] if failure else []) + list(_shortfalls(workspace, candidate, asked))
    for note in [] if quiet else notes:
        warn(note)
    data = mirrored_poles(model if method == "irka" else coprime.numerator(model)).with_conjugates()
    V, W = _bases(workspace, candidate) if bases else (None, None)
    return Result(
        as_system(model),
        method,
        candidate.converged
        and workspace.resolves(candidate.gap)
        and not (failure or reference.missed.size),
        candidate.gap,
        *data,
        candidate.history,
        reference.unstable,
        (*notes, *_remarks(workspace)),
        _stats(workspace, candidate),
        hinf_bound=float(2 * reference.values[model.order :].sum()) if method == "lqg-bt" else None,
        V=V,
        W=W,
        _reference=reference,
        _origin=Origin(
            workspace.model.original.system, workspace.model.solving, not workspace.model.two_sided
        ),
    )


def _stats(workspace: Workspace, candidate: Candidate) -> Stats:
    return Stats(
        **asdict(workspace.model.cache.stats),
        seconds=time.perf_counter() - workspace.started,
        surrogate_order=workspace.surrogate.basis.size,
        surrogate_error=workspace.reference.error.h2,
        mismatch=candidate.mismatch,
    )


def _bases(workspace: Workspace, candidate: Candidate) -> tuple[Array, Array]:
    _, V, W = candidate.projection
    if not candidate.full:
        V, W = workspace.surrogate.basis.lift(V), workspace.surrogate.basis.lift(W, left=True)
    return workspace.model.lift(V.copy()), workspace.model.lift(W.copy(), left=True)
