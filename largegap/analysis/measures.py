"""How far a reduced model is from the full one."""

import math
from collections.abc import Callable

import numpy as np

from largegap.budget import out_of_time
from largegap.calls import running
from largegap.dense import coprime
from largegap.dense.discrepancy import Size
from largegap.dense.norms import l2_distance
from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import StateSpace
from largegap.errors import ModelError, public, require_positive
from largegap.model.contract import DENSE_LIMIT, Solving
from largegap.model.opening import SMALL
from largegap.model.ports import Ports
from largegap.model.system import System, ranks_of, require_system
from largegap.reduction.candidates import MISS_LIMIT, surrogate_miss
from largegap.shortfall import Shortfall, time_notes, warn_of
from largegap.solvers.interface import Backend
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace, open_workspace
from largegap.surrogate.standard_form import visible_form

RTOL = 1e-3
# Up to this many states a dense measure takes a few seconds at most.
DENSE_MEASURES = 800

Measure = Callable[[Reference, StateSpace], float]


@public
def h2_gap(
    system: System,
    rom: System,
    *,
    rtol: float = RTOL,
    dense: bool | None = None,
    solver: str | Backend = "auto",
    time_limit: float | None = None,
) -> float:
    """Return ``‖[M, N] − [M̂, N̂]‖`` in H2, for the normalized left-coprime factors.

    It is infinite if the feedthroughs differ.

    Parameters
    ----------
    system, rom
        Models with the same inputs and outputs. One of them must be small.
    rtol
        For a large model, a surrogate is refined until the value moves by less than this share.
        If it does not settle, the last value is returned with a warning.
    dense
        Force the dense computation, or the one by shifted solves. By default, dense up to 800
        states.
    solver
        The backend for the shifted solves.
    time_limit
        Seconds after which to return the value so far, with a warning.

    Examples
    --------
    >>> round(h2_gap(System([[1.0]], [1.0], [1.0]), System([[1.1]], [1.0], [1.0])), 4)
    0.0771
    """
    return _measure(system, rom, h2_of, rtol, dense, solver, time_limit)


@public
def hinf_gap(
    system: System,
    rom: System,
    *,
    rtol: float = RTOL,
    dense: bool | None = None,
    solver: str | Backend = "auto",
    time_limit: float | None = None,
) -> float:
    """Return ``‖[M, N] − [M̂, N̂]‖`` in H∞. The parameters are those of :func:`h2_gap`."""
    return _measure(system, rom, Reference.hinf_gap, rtol, dense, solver, time_limit)


@public
def l2_error(
    system: System,
    rom: System,
    *,
    rtol: float = RTOL,
    dense: bool | None = None,
    solver: str | Backend = "auto",
    time_limit: float | None = None,
) -> float:
    """Return ``‖G − Ĝ‖`` in L2 on the imaginary axis. The parameters are those of :func:`h2_gap`.

    It is infinite if the feedthroughs differ, or if either model has a pole on the axis.
    """
    return _measure(system, rom, _l2_of, rtol, dense, solver, time_limit)


def h2_of(reference: Reference, reduced: StateSpace) -> float:
    if not same_feedthrough(reference.model, reduced):
        return math.inf
    return reference.h2_distance(coprime.factorize(reduced).factors)


def _l2_of(reference: Reference, reduced: StateSpace) -> float:
    if not same_feedthrough(reference.model, reduced):
        return math.inf
    return l2_distance(reference.open_loop, reduced)


def same_feedthrough(one: StateSpace, other: StateSpace) -> bool:
    return bool(np.linalg.norm(one.D - other.D) <= ROOT_EPS * np.linalg.norm(one.D))


def require_same_ports(system: System, rom: System) -> None:
    require_system("system", system)
    require_system("rom", rom)
    if system.D.shape != rom.D.shape:
        raise ModelError(f"the models differ in their inputs or outputs: {system!r} and {rom!r}")


def _measure(
    system: System,
    rom: System,
    measure: Measure,
    rtol: float,
    dense: bool | None,
    solver: str | Backend,
    time_limit: float | None,
) -> float:
    require_same_ports(system, rom)
    require_positive("rtol", rtol)
    if rom.order > system.order:
        system, rom = rom, system
    if rom.order > DENSE_LIMIT:
        raise ModelError(f"one of the two models must have at most {DENSE_LIMIT:,} states")
    if dense not in (None, True, False):
        raise ModelError(f"dense must be True, False or None, not {dense!r}")
    whole_up_to = {None: DENSE_MEASURES, True: math.inf, False: SMALL}[dense]
    with running(ranks_of(system), time_limit):
        reduced = visible_form(rom, "the smaller model of a gap")
        with open_workspace(system, Solving(solver), whole_up_to, ports=Ports()) as workspace:
            return settled_values(workspace, [(measure, reduced)], rtol)[0]


def settled_values(
    workspace: Workspace, requests: list[tuple[Measure, StateSpace]], rtol: float
) -> list[float]:
    """Return measures that have come to rest, on a surrogate that passes its check, or warn."""
    warn_of(workspace.reference.search_notes())
    values, reference = _refined(workspace, requests, rtol), workspace.reference
    largest = max((model for _, model in requests), key=lambda model: model.order)
    # The reduced model may have nothing to do with the full one, whose own shifts then tell more.
    own = reference.model.select(slice(max(largest.order, len(reference.unstable) + 2)))
    misses = [surrogate_miss(workspace, model) for model in (largest, own) if not out_of_time()]
    if max(misses, default=0) > MISS_LIMIT:
        warn_of([Shortfall.UNVERIFIED_MEASURE.note(miss=max(misses))])
    warn_of(time_notes())
    if workspace.reference is reference:
        return values
    return [measure(workspace.reference, model) for measure, model in requests]


def _refined(
    workspace: Workspace, requests: list[tuple[Measure, StateSpace]], rtol: float
) -> list[float]:
    """Refine the surrogate until every measure has come to rest, and its error is small too."""
    previous = np.full(len(requests), np.nan)
    share = max(10 * rtol, workspace.pace.tolerance(rtol))
    while True:
        reference = workspace.reference
        values = np.array([measure(reference, model) for measure, model in requests])
        finite = np.isfinite(values)
        gap = min(reference.h2_gap(model) for _, model in requests)
        floor = 100 * ROUNDING * reference.norm
        moved = abs(values[finite] - previous[finite])
        accurate = reference.error.h2 <= max(share * gap, floor)
        if reference.exact or (accurate and (moved <= rtol * values[finite] + floor).all()):
            return values.tolist()
        previous = values
        goal = Size(min(share * gap, reference.error.h2 / 3), reference.error.hinf / 3)
        if not workspace.sharpen(goal):
            if reference.error.h2 > max(workspace.pace.tolerance(rtol) * gap, floor):
                detail = (
                    f"the surrogate's own error is still {reference.error.h2:.1e}, beside an "
                    f"H2-gap of {gap:.1e}"
                )
                warn_of([Shortfall.UNSETTLED.note(subject="measure", detail=detail)])
            return values.tolist()
