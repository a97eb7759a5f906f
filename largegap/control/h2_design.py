"""Design the smallest nearly H2-optimal controller for one plant, and check it."""

import math
from functools import partial

import numpy as np

from largegap.budget import reserving_time
from largegap.control.design import (
    HOW_TO_APPLY,
    Design,
    as_controller,
    covered_verdict,
)
from largegap.control.h2_synthesis import COST_TOLERANCE, H2Synthesis
from largegap.control.h2_task import RegulationTask
from largegap.control.limits import require_feasible_lag
from largegap.dense.loop_shaping import stability_margin
from largegap.dense.precision import RELATIVE_ROUNDOFF
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weighted_error import frequency_grid
from largegap.dense.weights import Weights
from largegap.loops.discretization import rational_loop, to_w
from largegap.loops.examination import LoopCheck
from largegap.loops.loop_check import check_stability
from largegap.model.ports import Ports
from largegap.reduction.candidates import tested_on_full_model, truncation
from largegap.reduction.result import Result, plant_of
from largegap.reduction.shortfalls import as_result
from largegap.shortfall import (
    Note,
    Shortfall,
    distinct_shortfalls,
    joined_text,
    with_time_limit,
)
from largegap.solvers.threads import in_background
from largegap.surrogate.initial_surrogate import gap_with_equilibrated_ports
from largegap.surrogate.prepared import Call
from largegap.surrogate.workspace import Workspace
from largegap.wording import percent, plural

# A design's ``result`` is a reduced model of all the ports, for the report. It keeps the states
# whose Hankel singular values are above this fraction of the largest.
_RESULT_HANKEL_FRACTION = 0.01
# It has at most this order, unless the poles that are not stable need more.
_MAX_RESULT_ORDER = 60


def synthesis_for(call: Call, task: RegulationTask) -> tuple[Workspace, H2Synthesis]:
    """Return a workspace and the H2 synthesis on it, as the first step of ``regulate``.

    The synthesis holds the optimal controller for the ``task`` on the surrogate, which is refined
    until the H2 costs converge. Half of the time is left for the steps that follow.
    """
    workspace = Workspace(call, gap_for=gap_with_equilibrated_ports, ports=Ports())
    require_feasible_lag(workspace.balanced.unstable, task.hardware)
    with reserving_time(reserved_fraction=0.5):
        synthesis = H2Synthesis(workspace, task)
        synthesis.refine()
    return workspace, synthesis


def reduction_for_report(workspace: Workspace, synthesis: H2Synthesis) -> Result:
    """Return an LQG-BT model of all the plant's ports, as the ``result`` of an H2 design.

    The model serves only the report and the design's figure for the gap. Its order follows from the
    Hankel singular values ``balanced.values``. The surrogate is also compared with the full model
    at the reduced model's shifts. If that refines it, the ``synthesis``, which holds the H2-optimal
    controller on the surrogate, is brought up to date.
    """
    balanced = workspace.balanced
    significant = int((balanced.values > _RESULT_HANKEL_FRACTION * balanced.values[0]).sum())
    order = max(balanced.least_order, min(significant, _MAX_RESULT_ORDER))
    with reserving_time(reserved_fraction=0.5):
        candidate = tested_on_full_model(workspace, truncation(balanced, order))
        synthesis.refine()
    return as_result(workspace, candidate, "lqg-bt", order, False)[0]


def h2_design(call: Call, task: RegulationTask, max_order: float) -> Design:
    """Return the smallest nearly H2-optimal controller for a task, with its verdict.

    The ``task`` has the ports, hardware, control weight and noise that were given to ``regulate``.
    The surrogate is refined until the costs converge, the optimal controller is truncated, and its
    loop with the full model is checked. The truncation has at most ``max_order`` states.
    ``task.scaling`` is the scaling of the controls and the measurements in which it is designed,
    and ``sampled_distance`` estimates an H∞-gap on a frequency grid.
    """
    workspace, synthesis = synthesis_for(call, task)
    result = reduction_for_report(workspace, synthesis)
    with reserving_time(reserved_fraction=0.5):
        K, cost = synthesis.smallest_controller(max_order)
        pade_error = synthesis.pade_error(K, cost)
    task = synthesis.task
    K = task.scaling.plant_controller_for(K)
    # The margin takes a large eigenproblem, which can run beside the check.
    with in_background(partial(_margin_at_unit_gain, synthesis.plant, K, task)) as margin:
        check = check_stability(workspace.full, K, task.hardware)

    why_unconverged = ""
    if check.stable is False:
        cost = math.inf
    else:
        why_unconverged = why_cost_is_unconverged(cost, synthesis.cost_change, pade_error)
    notes = cost_notes(why_unconverged, result, check)
    shortfalls = tuple(dict.fromkeys([*check.shortfalls, *distinct_shortfalls(notes)]))
    open_loop_cost = synthesis.open_loop_cost
    figures = (
        f"The controller has {plural(K.order, 'state')}, and its cost (the H2 norm) is {cost:.4g}, "
        f"against {open_loop_cost:.4g} with no controller"
    )
    if shortfalls:
        status = "Not covered." if check.stable is False else "Unverified."
        advice = "Allow a higher max_order." if K.order == max_order else ""
        parts = [status, f"{figures}.", task.description, check.verdict, joined_text(notes), advice]
        verdict = " ".join(part for part in parts if part)
    else:
        best = min(cost, synthesis.optimal_cost, open_loop_cost)
        details = f"{figures} and {best:.4g} at best. {task.description} {HOW_TO_APPLY}"
        verdict = covered_verdict(check, details)
    # A loop can cancel a disturbance exactly. What is left of its cost is then rounding error.
    rounding = RELATIVE_ROUNDOFF * np.nan_to_num(open_loop_cost, posinf=0)
    balanced = workspace.balanced
    return Design(
        as_controller(K, task.names, task.hardware, result),
        margin.result(),
        balanced.sampled_distance(balanced.factorization_of(plant_of(result)).factors),
        not shortfalls,
        verdict,
        check,
        result,
        shortfalls=shortfalls,
        cost=cost,
        open_loop_cost=open_loop_cost,
        _hardware=task.hardware,
        _best_cost=max(synthesis.optimal_cost, rounding),
    )


def cost_notes(why_unconverged: str, result: Result, check: LoopCheck) -> list[Note]:
    """Return the notes on why an H2 cost cannot be trusted, less those of the loop's check.

    ``why_unconverged`` says why the cost did not converge, or is empty. A time limit is mentioned
    only if something is amiss, or if it left no time to compare the ``result`` with the full model.
    ``stats.mismatch`` is the difference that this comparison found, or None if it was not made.
    """
    notes = []
    if why_unconverged:
        notes.append(Shortfall.UNSETTLED.note(subject="cost", detail=why_unconverged))
    if Shortfall.FAILED_CHECK in result.shortfalls:
        notes.append(Shortfall.UNVERIFIED_MEASURE.note(residual=result.stats.mismatch))
    if notes or not check.stable or result.stats.mismatch is None:
        notes = [note for note in with_time_limit(notes) if note.shortfall not in check.shortfalls]
    return notes


def why_cost_is_unconverged(cost: float, cost_change: float, pade_error: float) -> str:
    """Return a clause on why an H2 cost has not converged, or an empty string if it has.

    ``cost_change`` and ``pade_error`` are the fractions by which it changed with the last
    refinement of the surrogate, and with one more state of the Padé approximant. The clause goes
    into the verdict of ``regulate``.
    """
    if cost == math.inf:
        return "no finite cost was found. Try more effort or more noise"
    if pade_error > COST_TOLERANCE / 2:
        return (
            "the controller acts at frequencies too high for the delay to be modelled accurately. "
            "Give more effort or more noise, to lower its bandwidth"
        )
    if cost_change == math.inf:
        return "it could not be compared with that on a more accurate model"
    if cost_change > COST_TOLERANCE:
        return f"it changed by {percent(cost_change)} on the last, more accurate model"
    return ""


def unit_gain_scaling(K: StateSpace, task: RegulationTask) -> Weights:
    """Return a scaling of the controls and the measurements that gives K a peak gain near 1.

    An H2 design has no loop-shaping weights, so its margin is reported in this scaling.
    ``task.scaling`` makes the penalty on each control and the noise on each measurement 1. It is
    multiplied by the peak gain that the controller K has in it, which is taken on a frequency grid.
    """
    step = task.hardware.step
    schur = SchurForm(
        task.scaling.inverse_scales.plant_controller_for(to_w(K, step) if step else K)
    )
    peak = float(abs(schur.values(1j * frequency_grid(schur.poles))).max())
    return task.scaling.times(peak if peak else 1.0)


def _margin_at_unit_gain(plant: StateSpace, K: StateSpace, task: RegulationTask) -> float:
    """Return the margin of K on a plant, with the ports scaled so that K has a peak gain near 1.

    An H2 design reports this as its margin, since a margin depends on the scaling and the design
    has no loop-shaping weights to fix one. The loop includes the ``task``'s hardware.
    """
    scaling = unit_gain_scaling(K, task)
    plant, K = rational_loop(plant, K, task.hardware)
    return stability_margin(scaling.shaped(plant), scaling.inverse_scales.plant_controller_for(K))
