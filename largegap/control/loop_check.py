"""Decide whether a controller stabilizes the full model, by searching the loop for its poles."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largegap.control.closed_loop import ClosedLoop
from largegap.dense.modes import Located, rightmost_first
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import constant
from largegap.errors import ModelError, require_integer
from largegap.model.full_model import FullModel, Solving
from largegap.model.kinds import open_model
from largegap.model.matrices import dense, real_matrix
from largegap.model.system import System, require_system
from largegap.progress import showing_progress
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.surrogate.search.pole_search import PoleSearch
from largegap.surrogate.search.rounding import MOST_ERROR, polished
from largegap.surrogate.standard_form import standard_form
from largegap.wording import format_poles, plural

log = logging.getLogger(__name__)

# Poles that may get a factorization each, to settle on which side of the axis they are.
_MOST_POLISHED = 24
# A pole with a real part above this share of its modulus needs none.
_CLEAR = 1e-2
# A marginal pole is approached to this many times its error, or this share of the rates around.
_APPROACH, _NEAREST = 5.0, 1e-7
# Half as far from a simple pole, a gain is twice as large. Above this factor, the pole shows.
_SHOWS = 1.3
# One that shows is approached again, this many times closer.
_CLOSER = 30.0
# The prepared model may miss the user's own matrices by this share of G.
_MISS_LIMIT = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class LoopCheck:
    """What a search of the full model's closed loop found.

    Attributes
    ----------
    stable
        True, False, or None where it could not be decided. Marginal modes that neither the model's
        inputs and outputs nor the controller's see are left out of this judgement.
    poles
        The poles found on or to the right of the imaginary axis, rightmost first. A marginal one
        has a real part of exactly 0.
    verdict
        The same in words.
    """

    stable: bool | None
    poles: Array
    verdict: str

    def __bool__(self) -> bool:
        return self.stable is True

    def __repr__(self) -> str:
        words = {True: "stable", False: "NOT stable", None: "undecided"}
        return f"LoopCheck({words[self.stable]}; poles found: {format_poles(self.poles)})"


def check_loop(
    system: System,
    controller: Any,
    *,
    solver: str | Backend = "auto",
    cache_bytes: float | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> LoopCheck:
    """Search the full model under ``u = K y`` for unstable poles, by shifted solves only.

    Parameters
    ----------
    system
        The full model, of any size.
    controller
        K, with its sign: a small ``System`` from anywhere, or a matrix for a constant gain.
    solver, cache_bytes, threads, progress
        As for :func:`gap_irka`.

    Examples
    --------
    >>> plant = System([[1.0]], [1.0], [1.0])
    >>> check_loop(plant, [[-2.0]]).stable, check_loop(plant, [[-0.5]]).poles
    (True, array([0.5+0.j]))
    """
    require_system("system", system)
    K = small_controller(system, controller)
    if threads is not None:
        require_integer("threads", threads)
    solving = Solving(solver, cache_bytes)
    with showing_progress(progress), computing(threads), open_model(system, solving) as model:
        return examine_loop(model, K)


def small_model(name: str, model: Any) -> StateSpace:
    """Return a small ``System``, or a constant gain, as dense arrays."""
    if isinstance(model, System):
        return standard_form(model, name)
    if isinstance(model, np.ndarray | list | tuple | float | int):
        return constant(dense(real_matrix(name, model)))
    raise ModelError(f"{name} must be a largegap.System or a matrix, not {type(model).__name__}")


def small_controller(system: System, controller: Any) -> StateSpace:
    """Return a user's controller as dense arrays, or say why it does not fit the model."""
    K = small_model("the controller", controller)
    if K.D.shape != system.D.T.shape:
        raise ModelError(
            f"the controller does not fit: the model has {plural(system.outputs, 'output')} to "
            f"read and {plural(system.inputs, 'input')} to drive, but the controller reads "
            f"{K.D.shape[1]} and drives {len(K.D)}"
        )
    return K


def examine_loop(
    model: FullModel, controller: StateSpace, at_hand: Sequence[complex] = ()
) -> LoopCheck:
    log.info("searching the closed loop for unstable poles")
    loop, shifts = ClosedLoop(model, controller), [model.scales.start, *at_hand]
    miss = _miss(model, shifts[0], loop.response(shifts[0]))
    found = PoleSearch(loop).finish(shifts)
    located, doubtful = _settle(loop, found.poles)
    upper = located.snapped(located.poles)
    poles = rightmost_first(np.r_[upper, upper[upper.imag > 0].conj()])
    count = model.original.dirichlet_states
    note = f" {plural(count, 'state')} read as held by a Dirichlet condition." * bool(count)

    def answer(stable: bool | None, verdict: str) -> LoopCheck:
        return LoopCheck(stable, poles, verdict + note)

    if miss > _MISS_LIMIT:
        return answer(
            None,
            f"Rounding error spoils the solves: they miss the model's equations by {miss:.1e}.",
        )
    if (growing := poles[poles.real > 0]).size:
        return answer(
            False, f"The closed loop is unstable: it has poles at {format_poles(growing)}."
        )
    shows = [_shows(loop, *each) for each in zip(upper, located.errors, strict=True)]
    if (seen := upper[np.array(shows, bool)]).size:
        return answer(
            False, f"The closed loop is not stable: it has marginal poles at {format_poles(seen)}."
        )
    if None in shows:
        return answer(
            None,
            f"The closed loop has poles so near to {format_poles(upper)} that rounding error in "
            "the model could move them across the axis. A faster loop would settle that.",
        )
    if not found.complete:
        return answer(None, found.shortfall("the closed loop"))
    if doubtful.size:
        return answer(
            None, f"The closed loop has poles near {format_poles(doubtful)} that did not settle."
        )
    hidden = (
        f", but for hidden marginal modes at {format_poles(upper)}, which no controller moves"
        * bool(upper.size)
    )
    return answer(True, f"The closed loop of the full model is stable{hidden}.")


def _settle(loop: ClosedLoop, guesses: Array) -> tuple[Located, Array]:
    """Return the poles that are not stable, and the guesses that remain in doubt."""
    poles, errors, doubtful, work = list[complex](), list[float](), list[complex](), 0
    for guess in guesses:
        if (abs(np.subtract(poles, guess)) <= errors).any():
            continue
        clear = guess.real > max(_CLEAR * abs(guess), MOST_ERROR * loop.scales.fastest)
        if clear and poles:
            found: tuple[complex, float] | None = guess, 0.0
        else:
            found = polished(loop, guess) if (work := work + 1) <= _MOST_POLISHED else None
        if found is None:
            doubtful.append(guess)
            continue
        pole, error = complex(found[0].real, abs(found[0].imag)), found[1]
        known = any(abs(other - pole) <= error < other.real for other in poles)
        if pole.real >= -error and not known:  # A rough guess may lead to another's pole.
            poles.append(pole)
            errors.append(error)
    return Located(np.array(poles, complex), np.array(errors)), np.array(doubtful, complex)


def _shows(loop: ClosedLoop, pole: complex, error: float) -> bool | None:
    """Tell whether a marginal pole is one of the loop's transfer functions.

    That is None if they have poles within its error, but not at it.
    """
    step = max(_APPROACH * error, _NEAREST * max(abs(pole), loop.scales.start))
    point = pole if pole.imag else pole.real

    def rises(step: float) -> bool:
        return bool((loop.gains(point + step) > _SHOWS * loop.gains(point + 2 * step)).any())

    return rises(step) and (rises(step / _CLOSER) or None)


def _miss(model: FullModel, shift: complex, states: Array) -> float:
    """Compare G at a real shift with what the residual in the user's own matrices makes it."""
    X, identity = model.lift(states.copy()), np.eye(states.shape[1])
    residual, outputs = model.original.residual(
        X, model.actual_shift(shift).real * identity, identity
    )
    outputs += model.original.outputs(model.lift(model.solve(shift, model.restrict(residual))))
    terms = np.linalg.norm(model.C) * np.linalg.norm(states)
    scale = max(np.linalg.norm(outputs), _MISS_LIMIT * terms)
    miss = np.linalg.norm(outputs - model.C @ states - model.D) / (scale or 1)
    return max(float(miss), model.original.violation(X))
