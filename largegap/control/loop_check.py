"""Decide whether a controller stabilizes the full model, by searching the loop for its poles."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largegap.control.closed_loop import ClosedLoop
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import constant
from largegap.errors import ModelError, require_integer
from largegap.model.ambiguity import ambiguities
from largegap.model.full_model import FullModel, Solving
from largegap.model.kinds import open_model
from largegap.model.matrices import dense, real_matrix
from largegap.model.system import System, require_system
from largegap.progress import showing_progress
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.stability.findings import Findings, listed
from largegap.stability.search import PoleSearch
from largegap.surrogate.standard_form import standard_form
from largegap.wording import format_poles, plural

log = logging.getLogger(__name__)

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
        The poles found on or to the right of the imaginary axis, each with an error bound that
        settles that, rightmost first. A marginal one has a real part of exactly 0.
    verdict
        The same in words.
    growth_bound
        No pole of the loop grows faster than this. It is 0 for a stable loop, and infinite where
        nothing was ruled out.
    """

    stable: bool | None
    poles: Array
    verdict: str
    growth_bound: float = math.inf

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
    model: FullModel, controller: StateSpace, at_hand: Sequence[complex] = (), hasty: bool = False
) -> LoopCheck:
    """A ``hasty`` search ends at the first pole that grows."""
    log.info("searching the closed loop for unstable poles")
    loop, shifts = ClosedLoop(model, controller), [model.scales.start, *at_hand]
    miss = _miss(model, shifts[0], loop.response(shifts[0]))
    search = PoleSearch(loop, loop.reach)
    search.cover(shifts, hasty=True)
    if not hasty:  # The verdict is in. What is left is to list the other poles.
        search.cover(shifts, brief=True)
    found = search.findings(loop.ports)
    if miss > _MISS_LIMIT:
        verdict = (
            f"Rounding error spoils the solves: they miss the model's equations by {miss:.1e}."
        )
        return LoopCheck(None, np.empty(0, complex), verdict)
    stable, verdict = _verdict(found)
    if stable and not loop.energy_reach:
        verdict += " Its energy shows that."
    if (
        stable
        and loop.energy_reach < loop.scales.reach
        and model.energy
        and not model.energy.damped
    ):
        verdict += " Any undamped mode that the inputs and outputs do not see stays as it is."
    if count := model.original.dirichlet_states:
        verdict += f" {plural(count, 'state')} read as held by a Dirichlet condition."
    poles = listed(pole.value for pole in found.poles if pole.settled)
    if doubts := ambiguities(model.original.system):
        return LoopCheck(None, poles, " ".join([*doubts, "Taken literally:", verdict]))
    return LoopCheck(stable, poles, verdict, found.growth_bound)


def _verdict(found: Findings) -> tuple[bool | None, str]:
    settled = [pole for pole in found.poles if pole.settled]
    if growing := [pole.value for pole in settled if pole.grows]:
        return (
            False,
            f"The closed loop is unstable: it has poles at {format_poles(listed(growing))}.",
        )
    if seen := [pole.value for pole in settled if pole.seen]:
        places = format_poles(listed(seen))
        return False, f"The closed loop is not stable: it has marginal poles at {places}."
    if doubts := list(found.doubts("the closed loop")):
        return None, " ".join(doubts)
    verdict = "The closed loop of the full model is stable"
    if settled:
        places = format_poles(listed(found.values))
        verdict += f", but for hidden marginal modes at {places}, which no controller moves"
    return True, verdict + "."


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
