"""Design the Glover-McFarlane controller of least order for one plant, and check it.

The steps are to shape the plant, truncate it by LQG-BT, design the central controller
[McFarlane1992], and search the full model's loop for unstable poles.
"""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from largegap.budget import exceeded_time_limit, out_of_time, reserving_time
from largegap.control import shaping
from largegap.control.controller import design_and_verify
from largegap.control.design import Design
from largegap.control.diagnosis import diagnose_ports
from largegap.control.limits import (
    excessive_lag_notes,
    pathological_sampling_advice,
    require_feasible_lag,
)
from largegap.control.shaped_plant import ShapedPlant, has_lag
from largegap.control.undamped import undamped_design
from largegap.dense.axis.clusters import poles_of_clusters
from largegap.dense.axis.hidden import visible_part
from largegap.dense.gramians import balance
from largegap.dense.loop_shaping import MARGIN_RELAXATION
from largegap.dense.modes import not_stable
from largegap.dense.scaling import well_scaled
from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.dense.weights import Hardware, Weights
from largegap.errors import (
    ModelError,
    NumericalError,
)
from largegap.model.ports import Ports
from largegap.orders import OrderTrial, search_orders
from largegap.reduction.candidates import on_accurate_surrogate, tested_on_full_model, truncation
from largegap.reduction.shortfalls import as_result
from largegap.shortfall import Shortfall
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.surrogate.initial_surrogate import gap_with_equilibrated_ports
from largegap.surrogate.prepared import Call
from largegap.surrogate.workspace import Workspace
from largegap.wording import format_poles, plural

log = logging.getLogger(__name__)

# The order is chosen so that the margin is at least this multiple of the gap.
_SAFETY_FACTOR = 2.0
# The error that the surrogate may have, as a fraction of the margin.
_ERROR_FRACTION_OF_MARGIN = 0.05
# The most designs that are made, each on a surrogate with the modes that destabilized the last.
_MAX_ATTEMPTS = 3
# The states besides the unstable ones, where no order can be covered or the time has run out.
_FALLBACK_ORDER = 20
# Below this margin the verdict says what keeps it so low.
_FRAGILE_MARGIN = 0.01


class ShapingTask(NamedTuple):
    """What the user has asked of a loop-shaping design, apart from the plant.

    Attributes
    ----------
    hardware
        What lies between the controller and the plant, or None.
    weights
        The user's own weights, with that hardware, or None.
    bandwidth
        The crossover frequency, or None.
    integral
        Whether to add integral action.
    max_order
        The most states of the controller, which may be infinite.
    """

    hardware: Hardware | None
    weights: Weights | None
    bandwidth: float | None
    integral: bool
    max_order: float


def workspace_for(call: Call, task: ShapingTask, ports: Ports) -> Workspace:
    """Return a workspace with a first surrogate, from which a loop-shaping design starts.

    ``ports`` says whether the surrogate has the user's own ports or narrow ones. Until weights are
    chosen, the ports are scaled to have similar gains. ``ModelError`` is raised if the lag of the
    ``task``'s hardware is hopelessly long for the plant's unstable poles.
    """
    gap_for = partial(gap_with_equilibrated_ports, hardware=task.hardware)
    workspace = Workspace(call, gap_for=gap_for, ports=ports)
    require_feasible_lag(workspace.balanced.unstable, task.hardware)
    return workspace


def highest_order(balanced: BalancedSurrogate, task: ShapingTask) -> float:
    """Return the highest order of the reduced model that a controller may be designed on.

    The final controller includes the loop-shaping weights, so their states count towards the user's
    limit ``max_order``. ``ModelError`` is raised if they leave no state for the reduced model.
    """
    assert balanced.weights is not None
    weight_states = balanced.weights.order
    if task.max_order <= weight_states:
        raise ModelError(
            f"max_order must be above the {plural(weight_states, 'state')} of the weights"
        )
    return task.max_order - weight_states


def design_for(call: Call, task: ShapingTask) -> Design:
    """Shape a call's plant, and return the loop-shaping design of least order for it.

    If the design fails because of a pole-zero cancellation with the weights or the hardware, a
    ``ModelError`` says so instead. This is the work of ``stabilize`` for one plant with no limit on
    the sensitivity peak. The ``task`` holds the user's options. ``ports.narrowing`` is the pair of
    constant weights that leads to the narrow ports, if those are used.
    """
    if task.hardware or (task.weights and task.weights.order):
        ports = Ports()  # Hardware and dynamic weights need the user's own ports.
    else:
        ports = Ports.of(call.system, any_units=task.weights is None, first=task.weights)
    if task.weights and ports.narrowing:  # The narrow ports already include those weights.
        inputs, outputs = ports.narrowing.pre.D.shape[1], len(ports.narrowing.post.D)
        task = task._replace(weights=Weights.scales(np.ones(inputs), np.ones(outputs)))
    workspace = workspace_for(call, task, ports)
    try:
        shape(workspace, task)
        design = _least_order_design(workspace, task)
    except NumericalError:
        _require_no_cancellation(workspace, np.empty(0))
        raise
    if not (design.covered or exceeded_time_limit()):
        loop_poles = np.empty(0) if design.check is None else design.check.poles
        _require_no_cancellation(workspace, loop_poles)
    return design


def shape(workspace: Workspace, task: ShapingTask) -> None:
    """Set the workspace's loop-shaping weights, starting from the user's own if there are any.

    The weights decide the performance of the loop, and the gap in which the plant is reduced. They
    are adjusted to put the crossover at the ``task``'s bandwidth and to add integral action, if the
    user asked for those. Any lag gets a Padé approximant whose error is small beside the margin.
    """
    _, user_weights, bandwidth, integral, _ = task
    if user_weights is None:
        weights = shaping.automatic_weights(workspace, bandwidth)
    elif bandwidth:
        weights = shaping.with_bandwidth(workspace, user_weights, bandwidth)
    else:
        weights = user_weights
    if integral:
        if weights is not workspace.balanced.weights:
            workspace.set_weights(weights)
        weights = shaping.with_integral_action(workspace, weights, bandwidth)
        if bandwidth:
            weights = shaping.with_bandwidth(workspace, weights, bandwidth)
    error = _ERROR_FRACTION_OF_MARGIN * target_margin(workspace.balanced)
    weights = shaping.with_accurate_lag(workspace, weights, error, may_filter=user_weights is None)
    if weights is not workspace.balanced.weights:
        workspace.set_weights(weights)


def _require_no_cancellation(workspace: Workspace, loop_poles: Array) -> None:
    """Raise ``ModelError`` if a pole that is not stable cancels between the plant and its weights.

    The hardware counts as part of the weights. A cancelled pole shows as a hidden mode of the
    shaped plant, or among the ``loop_poles``, those of the closed loop that are not stable. This
    explains a failed design, since no controller can move such a pole. ``balanced.open_loop`` is
    the surrogate without weights, and ``balanced.unstable`` are its poles that are not stable.
    """
    weights, balanced = workspace.gap.weights, workspace.balanced
    if weights is None or not weights.poles.size:
        return
    subject = "the weights, the actuator or the sensor" if weights.hardware else "the weights"
    shaped = weights.shaped(balanced.open_loop)
    hidden = poles_of_clusters(visible_part(well_scaled(shaped)).hidden)
    unmoved = np.r_[hidden, np.setdiff1d(loop_poles, balanced.unstable)]
    if np.isclose(unmoved[:, None], not_stable(weights.poles), atol=0).any():
        raise ModelError(
            f"a pole of {subject} is cancelled by a zero of the model. For integral action, "
            "the inputs must be able to hold the outputs at any constant value"
        )
    if hidden.size:
        raise ModelError(
            f"a zero of {subject} cancels the model's poles at {format_poles(hidden)}, so no "
            "controller behind them can move those. Move that zero off them"
        )


def _least_order_design(workspace: Workspace, task: ShapingTask) -> Design:
    """Return the design of least order for the shaped plant, with its verdict on the full model.

    If the full loop is unstable, the modes near its unstable poles are added to the surrogate, and
    the design is repeated. A structure with too many undamped modes to keep gets a design by
    passivity instead. A design that is not covered, or has a tiny margin, gets advice added to its
    verdict. That depends on whether the user chose the bandwidth or the weights.
    ``balanced.growing`` and ``balanced.integrators`` count the surrogate's growing poles and those
    at 0, and ``balanced.unstable`` lists all that are not stable.
    """
    highest = highest_order(workspace.balanced, task)
    is_shape_given = bool(task.weights or task.bandwidth)

    def job(balanced: BalancedSurrogate) -> tuple[None, H2AndHinfNorms]:
        """Demand an H∞ error of the surrogate that is small beside the margin.

        Only then can the margin be compared with a gap that is measured on the surrogate. The
        workspace refines its surrogate until this demand is met. The None says that the job
        computes no result of its own.
        """
        return None, H2AndHinfNorms(
            h2=np.inf, hinf=_ERROR_FRACTION_OF_MARGIN * target_margin(balanced)
        )

    for _ in range(_MAX_ATTEMPTS):
        # Time is reserved for the design, and for the search of its loop.
        with reserving_time(reserved_fraction=0.6):
            workspace.refine(job)
        balanced = workspace.balanced
        if balanced.has_too_many_undamped_modes:
            order = int(min(highest, balanced.growing + balanced.integrators + _FALLBACK_ORDER))
            return undamped_design(workspace, order, MARGIN_RELAXATION)
        if exceeded_time_limit():  # The surrogate's own error would call for all of its states.
            highest = min(highest, len(balanced.unstable) + _FALLBACK_ORDER)
        order = least_order(balanced, highest)
        log.info("designing for order %d", order)
        candidate = tested_on_full_model(
            workspace, on_accurate_surrogate(workspace, order, truncation)
        )
        result, _ = as_result(workspace, candidate, "lqg-bt", order, False)
        try:
            design = design_and_verify(result, MARGIN_RELAXATION, workspace.full, order)
        except NumericalError as error:
            cause = pathological_sampling_advice(task.hardware)
            if not cause:
                cause = _advice_on_poor_design(workspace.balanced, highest, is_shape_given)
            raise NumericalError(f"no controller can be computed. {cause}") from error
        if design.check is None or design.check.stable is not False or out_of_time():
            break
        workspace.include(list(design.check.poles[design.check.poles.imag >= 0]))
    is_poor = design.status == "not covered" or design.margin < _FRAGILE_MARGIN
    has_diagnosis = {Shortfall.UNSTABILIZABLE, Shortfall.MARGINAL_LOOP} & set(design.shortfalls)
    if is_poor and not (has_diagnosis or exceeded_time_limit()):
        advice = _advice_on_poor_design(workspace.balanced, highest, is_shape_given)
        if design.covered:
            advice = f"So small a margin leaves the loop fragile. {advice}"
        elif not advice:
            advice = "Try another bandwidth, or other weights."
        return replace(design, verdict=f"{design.verdict} {advice}".strip())
    return design


def target_margin(balanced: BalancedSurrogate) -> float:
    """Return the margin that the controller aims at, a little below the best possible.

    The optimum itself would give the controller very fast poles. The gap that the reduced model may
    have, and the surrogate's error, are set relative to this margin. The best margin follows from
    ``values``, the Hankel singular values of the shaped plant's coprime factors.
    """
    return shaping.best_margin(balanced.values) / MARGIN_RELAXATION


def least_order(balanced: BalancedSurrogate, highest: float) -> int:
    """Return the least order of LQG-BT whose gap is below the target margin by a safety factor.

    A controller that is designed on such a truncation also stabilizes the full model. If no order
    up to ``highest`` will do, the one with the least gap is returned. With a lag, orders are rated
    by their controller's margin instead. The truncation must keep any marginal poles:
    ``balanced.least_order`` is the least order that holds all poles that are not stable, and
    ``kept(order).clusters`` are the marginal ones that it must leave on the axis.
    ``balanced.values`` are the Hankel singular values of the coprime factors.
    """
    if has_lag(balanced):
        return ShapedPlant.of(balanced).least_order(MARGIN_RELAXATION, highest)
    top = int(min(highest, balanced.model.order))
    target = target_margin(balanced)
    allowed_gap = target / _SAFETY_FACTOR - min(balanced.error.hinf, _ERROR_FRACTION_OF_MARGIN)

    def attempt(order: int) -> OrderTrial[None]:
        """Tell whether LQG-BT to one order has a small enough gap to design a controller on.

        This is one trial in the search for the least order. The H∞-gap to the surrogate
        ``balanced`` is estimated on a frequency grid, and must not exceed ``allowed_gap``. The
        margin that a design on the truncation would aim at must also stay near ``target``, which is
        that for the surrogate.
        """
        factors = balanced.factors.select(slice(order))
        margin = target  # Plain truncation leaves the best margin as it is.
        if balanced.kept(order).clusters:  # Keeping marginal poles on the axis may change it.
            candidate = truncation(balanced, order)
            if candidate.gap == math.inf:
                return OrderTrial(order, None, is_sufficient=False, error=math.inf)
            factors = balanced.factorization_of(candidate.model).factors
            margin = shaping.best_margin(balance(SchurForm(factors)).values) / MARGIN_RELAXATION
        gap = balanced.sampled_distance(factors)
        keeps_margin = _SAFETY_FACTOR * abs(margin - target) <= _ERROR_FRACTION_OF_MARGIN * target
        return OrderTrial(order, None, is_sufficient=gap <= allowed_gap and keeps_margin, error=gap)

    lowest = balanced.least_order if (balanced.unstable.real == 0).any() else 1
    # The first Hankel singular value that is left out bounds the gap from below.
    orders = [order for order in range(lowest, top) if balanced.values[order] <= allowed_gap]
    best = search_orders([*orders, top], attempt)[0]
    return best.order if best.error < math.inf else top


def _advice_on_poor_design(
    balanced: BalancedSurrogate, highest: float, is_shape_given: bool
) -> str:
    """Return advice for a design that has failed or has a tiny margin, which may be empty.

    ``highest`` is the order that the user's limit leaves for the reduced model, besides the
    weights' states. If more is needed, it names the ``max_order`` to allow. Otherwise it names the
    pole that is hardest to move, unless the surrogate is exact and allows a fair margin, or the lag
    is too long, which has a note of its own. If the user gave the bandwidth or the weights
    (``is_shape_given``), those are the first thing to change. ``balanced.exact`` says that the
    surrogate has all the states of the full model, and ``balanced.whole`` is the surrogate with its
    hidden modes still in it.
    """
    poles = balanced.unstable
    needed = least_order(balanced, math.inf) if highest < math.inf else 0
    if highest < needed:
        weight_states = balanced.weights.order if balanced.weights else 0
        advice = f"Allow max_order={needed + weight_states}."
        if highest >= len(poles):
            return advice
        count = plural(len(poles), "unstable pole")
        return f"The allowed order is too low for the {count}, at {format_poles(poles)}. {advice}"
    if balanced.exact and target_margin(balanced) >= _FRAGILE_MARGIN:
        return ""
    if excessive_lag_notes(poles, balanced.weights.hardware if balanced.weights else None):
        return "The lag of the loop is the cause."
    if balanced.growing:
        poles = poles[poles.real > 0]
    diagnosis = diagnose_ports(balanced.whole.model, poles) if poles.size else ""
    if not is_shape_given:
        return diagnosis
    advice = "First try another bandwidth or other weights, or let lg.stabilize choose both."
    return f"{advice} If that does not help: {diagnosis}" if diagnosis else advice
