"""From a large model with disturbances to a checked controller that rejects them."""

import logging
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from largegap.budget import keeping_back, out_of_time
from largegap.calls import running
from largegap.control import shaping
from largegap.control.arguments import chosen_ports, hardware_of, on_ports, port_factors, seen_shape
from largegap.control.blame import blame
from largegap.control.controller import (
    Design,
    as_controller,
    loop_of,
    warn_unless_covered,
    with_cautions,
)
from largegap.control.loop_check import examine
from largegap.control.lqg import Problem
from largegap.control.real.limits import require_reachable
from largegap.dense.axis.hidden import visible_part
from largegap.dense.discrepancy import Size, frequency_grid
from largegap.dense.loop_shaping import stability_margin
from largegap.dense.modes import not_stable
from largegap.dense.norms import h2_norm
from largegap.dense.precision import NOISE
from largegap.dense.statespace import StateSpace, Triangular, state_scales
from largegap.dense.weights import Hardware, Weights, constant
from largegap.errors import ModelError, NumericalError, require_integer
from largegap.model.contract import Solving
from largegap.model.opening import ambiguities
from largegap.model.ports import Ports
from largegap.model.system import System, ranks_of, require_system
from largegap.reduction.candidates import cross_checked, truncation
from largegap.reduction.result import plant_of
from largegap.reduction.shortfalls import as_result
from largegap.shortfall import Shortfall, kinds, prose, time_notes, warn_of
from largegap.solvers.interface import Array, Backend
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace, open_workspace
from largegap.wording import percent, plural

log = logging.getLogger(__name__)

# The cost may be this share above the best, and the surrogate's error may move it by the next.
_NEARLY, _SETTLED = 0.02, 2e-3
# Each look at the cost takes a surrogate this many times as accurate. There are so many at most.
_SHARPER, _LOOKS = 10.0, 8
# The states that the all-pass of a delay may have, in each channel.
_DELAY_STATES = 8, 16, 32, 64
# The result is a model of all the ports, without the states of a smaller share than this.
_SHOWN = 0.01


def regulate(
    system: System,
    *,
    controls: Any,
    measurements: Any,
    effort: Any,
    noise: Any,
    max_order: int | None = None,
    actuator: Any = None,
    sensor: Any = None,
    delay: float = 0,
    sample_time: float | None = None,
    solver: str | Backend = "auto",
    cache_bytes: float | None = None,
    threads: int | None = None,
    progress: bool = False,
    time_limit: float | None = None,
) -> Design:
    """Return a small controller that rejects disturbances, checked on the full model.

    The other inputs are white disturbances of unit size, and the other outputs are targets. It
    minimizes the H2 norm from the disturbances and the noise to the targets and the effort, with
    the least order that comes within 2% of the best.

    Parameters
    ----------
    controls, measurements
        The inputs that the controller drives and the outputs that it reads, by number or name.
    effort
        What a control costs, beside a target: one factor, or one for each.
    noise
        The size of the white noise on what the controller reads, likewise.
    max_order
        The most states that the controller may have.
    actuator, sensor, delay, sample_time
        As for :func:`stabilize`, on the controls and the measurements.
    solver, cache_bytes, threads, progress, time_limit
        As for :func:`gap_irka`.

    Examples
    --------
    >>> plant = System([[-1.0]], [[1.0, 1.0]], [[1.0], [1.0]])
    >>> design = regulate(plant, controls=[1], measurements=[1], effort=0.1, noise=0.1)
    >>> round(design.open_loop_cost, 3), round(design.cost, 3)
    (0.707, 0.406)
    """
    require_system("system", system)
    if max_order is not None:
        require_integer("max_order", max_order)
    drives, reads = chosen_ports(system, controls, measurements)
    if len(drives) == system.inputs:
        raise ModelError("controls takes every input, and leaves none as a disturbance")
    if len(reads) == system.outputs:
        raise ModelError(
            "measurements takes every output, and leaves none as a target. For an output that is "
            "both, repeat its row of C"
        )
    given = hardware_of((len(reads), len(drives)), actuator, sensor, delay, sample_time)
    task = _Task.of(system, drives, reads, given, effort, noise)
    with running(ranks_of(system), time_limit, threads, progress):
        warn_of(doubts := ambiguities(system))
        solving = Solving(solver, cache_bytes)
        with open_workspace(system, solving, look=shaping.first_look, ports=Ports()) as workspace:
            require_reachable(workspace.reference.unstable, task.hardware)
            design = _designed(workspace, task, max_order or math.inf)
        design = with_cautions(design)
        if not doubts:
            warn_unless_covered(design)
    return design


class _Task(NamedTuple):
    """The ``hardware`` picks the controls and the measurements, and ``others`` picks the rest.

    The ``units`` make the effort and the noise 1.
    """

    hardware: Hardware
    others: Weights
    units: Weights
    names: tuple[Any, Any]

    @classmethod
    def of(
        cls,
        system: System,
        drives: Array,
        reads: Array,
        given: Hardware | None,
        effort: Any,
        noise: Any,
    ) -> "_Task":
        inputs, outputs = np.eye(system.inputs), np.eye(system.outputs)
        hardware = on_ports(system, drives, reads, given)
        readings, commands = seen_shape(system.D.shape, hardware)
        others = Weights(
            constant(np.delete(inputs, drives, 1)), constant(np.delete(outputs, reads, 0))
        )
        units = Weights.scales(
            1 / port_factors("effort", effort, commands),
            1 / port_factors("noise", noise, readings),
        )
        sides = (system.input_names, drives), (system.output_names, reads)
        first, second = (names and tuple(names[j] for j in own) for names, own in sides)
        return cls(hardware, others, units, (first, second))

    def problem(self, reference: Reference) -> Problem:
        """Of the reference's model, the lumps are spread and the negligible states are gone."""
        assert reference.weights is not None
        scales = (1 / weight.D.diagonal() for weight in reference.weights[:2])
        plant = Weights.scales(*scales).shaped(reference.model)
        own = self.units.around(self.hardware._replace(step=0.0).rational)
        plant = self.others.with_loop(plant, own)
        m, p = len(self.units.pre.D), len(self.units.post.D)
        if plant.D[:-p, :-m].any() or (self.hardware.step and plant.D[-p:, :-m].any()):
            raise ModelError(
                "a disturbance reaches a target or a sample at once, through the feedthrough, and "
                "white noise then has an infinite cost. Put a lag in front of that disturbance"
            )
        return Problem(plant, (m, p), self.hardware.step)

    def open_loop_cost(self, reference: Reference) -> float:
        model = self.others.shaped(reference.open_loop)
        model = visible_part(model.scaled(state_scales(model))).part.model
        if not model.order:
            return 0.0
        form = Triangular(model)
        return math.inf if not_stable(form.poles).size else h2_norm(form)


class _Costs(NamedTuple):
    """The ``best`` controller's, and the open loop's, and by what share they last ``moved``."""

    best: float
    open_loop: float
    moved: float


def _designed(workspace: Workspace, task: _Task, max_order: float) -> Design:
    with keeping_back(share=0.5):
        task = _with_accurate_delay(task, workspace.reference)
        costs = _settled_costs(workspace, task)
        reference = workspace.reference
        order = max(
            reference.least_order, int((reference.values > _SHOWN * reference.values[0]).sum())
        )
        candidate = cross_checked(workspace, truncation(reference, order))
        if workspace.reference is not reference:
            costs = _settled_costs(workspace, task)
    result, _ = as_result(workspace, candidate, "lqg-bt", order, False)
    problem = task.problem(reference := workspace.reference)
    K, cost = _least_controller(problem, costs.best, max_order)
    K = task.units.unshaped(K)
    check = examine(workspace.model, K, task.hardware, workspace.surrogate.all_shifts)

    notes = [] if check else list(time_notes())
    if costs.moved > _NEARLY:
        detail = f"the last refinement of the surrogate moved it by {percent(costs.moved)}"
        notes.append(Shortfall.UNSETTLED.note(subject="cost", detail=detail))
    failures = [s for s in result.shortfalls if s is Shortfall.FAILED_CHECK]
    shortfalls = tuple(dict.fromkeys([*check.shortfalls, *kinds(notes), *failures]))
    status = "Not covered" if check.stable is False else "Unverified" if shortfalls else "Covered"
    figures = (
        f"With {plural(K.order, 'state')} the cost is {cost:.4g}, against {costs.open_loop:.4g} "
        f"with no controller and {costs.best:.4g} at best."
    )
    if failures:
        figures += " But the surrogate failed its check on the full model."
    design = Design(
        as_controller(K, task.names, task.hardware, result),
        0.0,
        reference.hinf_gap(plant_of(result)),
        not shortfalls,
        " ".join([f"{status}.", figures, check.verdict, prose(notes)]).strip(),
        check,
        result,
        shortfalls=shortfalls,
        cost=math.inf if check.stable is False else cost,
        open_loop_cost=costs.open_loop,
        _hardware=task.hardware,
    )
    return replace(design, margin=_best_scaled_margin(design, task.units))


def _optimum(task: _Task, reference: Reference) -> tuple[StateSpace, float]:
    problem = task.problem(reference)
    try:
        if (cost := problem.cost(problem.controller)) == math.inf:
            raise NumericalError("rounding error spoils the best one")
    except NumericalError as error:
        plant, poles = task.hardware.ends.shaped(reference.open_loop), reference.unstable
        cause = blame(plant, poles) if poles.size else f"The cause: {error}."
        raise NumericalError(f"no controller can be computed. {cause}") from error
    return problem.controller, cost


def _with_accurate_delay(task: _Task, reference: Reference) -> _Task:
    """Give its all-pass states until more would not change the cost of the best controller."""
    for states in _DELAY_STATES[1:] if task.hardware.delay else ():
        K, cost = _optimum(task, reference)
        finer = task._replace(hardware=task.hardware._replace(states=states))
        if abs(finer.problem(reference).cost(K) - cost) <= _SETTLED * cost or out_of_time():
            break
        task = finer
    return task


def _settled_costs(workspace: Workspace, task: _Task) -> _Costs:
    """Refine until a controller costs on the next surrogate what it did on its own."""
    moved = math.inf
    for look in range(_LOOKS + 1):
        reference = workspace.reference
        (K, best), open_loop = _optimum(task, reference), task.open_loop_cost(reference)
        log.info("on a surrogate of order %d the best cost is %.5g", len(reference.V), best)
        if moved <= _SETTLED or look == _LOOKS or out_of_time():
            break
        if not workspace.sharpen(Size(reference.error.h2 / _SHARPER, math.inf)):
            if reference.error.h2 <= NOISE**0.5 * reference.norm:
                moved = 0.0
            break
        later = task.problem(workspace.reference).cost(K), task.open_loop_cost(workspace.reference)
        pairs = zip(later, (best, open_loop), strict=True)
        moved = max(abs(new / old - 1) if 0 < old < math.inf else 0.0 for new, old in pairs)
    return _Costs(best, open_loop, moved)


def _least_controller(problem: Problem, best: float, max_order: float) -> tuple[StateSpace, float]:
    """Return the first that is nearly the best, or else the best of those that are allowed."""
    tried = [(problem.controller, best)] if problem.controller.order <= max_order else []
    for K in problem.smaller_controllers():
        if K.order > max_order or (tried and out_of_time()):
            break
        log.info("trying a controller of order %d", K.order)
        if (cost := problem.cost(K)) <= (1 + _NEARLY) * best:
            return K, cost
        tried.append((K, cost))
    return min(tried, key=lambda pair: pair[1])


def _best_scaled_margin(design: Design, units: Weights) -> float:
    """The costs fix the units of the ports but for one factor, which makes K about 1."""
    plant, K = loop_of(design)
    back = Weights.scales(1 / units.pre.D.diagonal(), 1 / units.post.D.diagonal())
    form = Triangular(back.unshaped(K))
    gain = float(abs(form.response(1j * frequency_grid(form.poles)) + form.model.D).max()) or 1.0
    return stability_margin(units.times(gain).shaped(plant), back.times(1 / gain).unshaped(K))
