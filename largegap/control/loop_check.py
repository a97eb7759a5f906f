"""Decide whether a controller stabilizes the full model, by searching the loop for its poles."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from largegap.calls import running
from largegap.dense.modes import with_conjugates
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import constant
from largegap.errors import ModelError
from largegap.model.contract import MISS_OF_PREPARATION, Model, Solving
from largegap.model.matrices import dense, real_matrix
from largegap.model.opening import ClosedLoop, ambiguities, open_model
from largegap.model.ports import Ports
from largegap.model.system import System, ranks_of, require_system
from largegap.shortfall import Note, Shortfall, kinds, prose, time_notes
from largegap.solvers.interface import Array, Backend
from largegap.stability.findings import Findings
from largegap.stability.search import PoleSearch
from largegap.surrogate.standard_form import standard_form
from largegap.wording import format_poles, plural

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class LoopCheck:
    """What a search of the full model's closed loop found.

    Attributes
    ----------
    stable
        True, False, or None where it could not be decided. Marginal modes that no signal in the
        loop drives, or that none shows, are left out of this judgement.
    poles
        The poles found on or to the right of the imaginary axis, each with an error bound that
        settles that, rightmost first. A marginal one has a real part of exactly 0.
    verdict
        The same in words.
    growth_bound
        No pole of the loop grows faster than this. It is 0 for a stable loop, and infinite where
        nothing was ruled out.
    shortfalls
        Why the loop is not called stable. There are none if it is.
    """

    stable: bool | None
    poles: Array
    verdict: str
    growth_bound: float = math.inf
    shortfalls: tuple[Shortfall, ...] = ()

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
    time_limit: float | None = None,
) -> LoopCheck:
    """Search the full model under ``u = K y`` for unstable poles, by shifted solves only.

    Parameters
    ----------
    system
        The full model, of any size.
    controller
        K, with its sign: a small ``System`` from anywhere, or a matrix for a constant gain.
    solver, cache_bytes, threads, progress, time_limit
        As for :func:`gap_irka`.

    Examples
    --------
    >>> plant = System([[1.0]], [1.0], [1.0])
    >>> check_loop(plant, [[-2.0]]).stable, check_loop(plant, [[-0.5]]).poles
    (True, array([0.5+0.j]))
    """
    require_system("system", system)
    K = small_controller(system, controller)
    with running(ranks_of(system), time_limit, threads, progress):
        ports = Ports.of(system, any_units=True)
        with open_model(ports.narrowed(system), Solving(solver, cache_bytes)) as model:
            return examine_loop(model, ports.narrow_controller(K))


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
    model: Model, controller: StateSpace, at_hand: Sequence[complex] = (), listing: bool = True
) -> LoopCheck:
    """Unless it is ``listing`` the poles that grow, the search ends at the first."""
    log.info("searching the closed loop for unstable poles")
    loop, bound = ClosedLoop.of(model, controller), model.fence.bound(controller)
    start = loop.scales.start
    miss = model.original.miss(model.dynamics, start, loop.response(start))
    if miss > MISS_OF_PREPARATION:
        return undecided([Shortfall.INACCURATE_SOLVES.note(miss=miss)])
    search = PoleSearch(loop, bound.modulus)
    search.cover([start, *at_hand], until_unstable=True)
    if listing:
        search.cover([start, *at_hand], brief=True)
    found = search.findings(loop.ports)
    poles = with_conjugates(pole.value for pole in found.poles if pole.settled)
    if notes := _instabilities(found):
        stable, verdict = False, prose(notes)
    elif notes := list(found.doubts("the closed loop")):
        notes += time_notes()
        stable, verdict = None, prose(notes)
    else:
        stable, verdict = True, f"{_stable_but_for(poles)} {bound.grounds}"
    verdict = " ".join([verdict, *model.original.remarks])
    if doubts := ambiguities(model.original.system):
        verdict = f"{prose(doubts)} Taken literally: {verdict}"
        return LoopCheck(None, poles, verdict, shortfalls=kinds(doubts + notes))
    return LoopCheck(stable, poles, verdict, found.growth_bound, kinds(notes))


def undecided(notes: Sequence[Note]) -> LoopCheck:
    return LoopCheck(None, np.empty(0, complex), prose(notes), shortfalls=kinds(notes))


def _instabilities(found: Findings) -> list[Note]:
    if growing := [pole.value for pole in found.poles if pole.grows]:
        return [Shortfall.UNSTABLE_LOOP.note(poles=format_poles(with_conjugates(growing)))]
    if seen := [pole.value for pole in found.poles if pole.settled and pole.seen]:
        return [Shortfall.MARGINAL_LOOP.note(poles=format_poles(with_conjugates(seen)))]
    return []


def _stable_but_for(hidden: Array) -> str:
    if not hidden.size:
        return "The closed loop of the full model is stable."
    return (
        "The closed loop of the full model is stable, but for hidden marginal modes at "
        f"{format_poles(hidden)}, which no controller moves. Once disturbed they persist, and a "
        "repeated one may drift."
    )
