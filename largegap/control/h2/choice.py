"""Settle the best cost on the surrogate, and choose the least controller that comes near it."""

import logging
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.approximation.samples import slowest
from largegap.budget import out_of_time
from largegap.control.blame import blame
from largegap.control.h2.lqg import Problem
from largegap.control.h2.task import Task
from largegap.control.real.delayed import MOST_STATES, is_quiet_beyond_reach
from largegap.control.real.limits import hidden_by
from largegap.dense.discrepancy import Size
from largegap.dense.modes import not_stable
from largegap.dense.precision import NOISE
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import NumericalError
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.refinement import Workspace

log = logging.getLogger(__name__)

# The cost may be this share above the best. The surrogate's error may move it by the next.
NEARLY, _SETTLED = 0.02, 4e-3
# Each look at the cost takes a surrogate this many times as accurate. There are so many at most.
_SHARPER, _LOOKS = 10.0, 8
# The states that the all-pass of a delay may have, in each channel.
_DELAY_STATES = 8, 16, 32
# The sizes to try for a made-up disturbance and target, as shares of the true ones.
_SHARES = 10.0 ** -np.arange(6)
# Each order that is tried is one more than this many times the last, rounded down.
_STRIDE = 1.06


class Optimum(NamedTuple):
    """The best ``cost`` of the ``problem``. The controller of the ``guide`` all but reaches it."""

    problem: Problem
    guide: Problem
    cost: float


def optimum(task: Task, reference: Reference) -> Optimum:
    """A marginal mode that no disturbance drives, or no target sees, would be left marginal.

    So the guide has as large a disturbance on u, and weight on y, as costs next to nothing.
    """
    problem, found = task.problem(reference), list[tuple[Problem, float]]()
    poles, guides = np.r_[reference.unstable, not_stable(task.hardware.ends.poles)], [problem]
    if (poles.real == 0).any():
        form = Triangular(task.others.shaped(reference.open_loop))
        size = la.norm(form.response(np.array([(1 + 1j) * slowest(form.poles)]))) or 1.0
        guides = [problem.stirred(share * size) for share in _SHARES]
    for guide in guides:
        with suppress(NumericalError, la.LinAlgError):
            found.append((guide, problem.cost(guide.controller)))
    if (best := min((cost for _, cost in found), default=math.inf)) < math.inf:
        guide = next(guide for guide, cost in found if cost <= (1 + _SETTLED) * best)
        return Optimum(problem, guide, best)
    plant = task.hardware.ends.shaped(reference.open_loop)
    cause = blame(plant, poles) if poles.size else "Rounding error spoils it."
    raise NumericalError(f"no controller can be computed. {cause}{hidden_by(task.hardware)}")


def with_accurate_delay(task: Task, reference: Reference) -> Task:
    """Give its all-pass states until the most would not change the cost of the best controller."""
    if not task.hardware.delay:
        return task
    finest = task.with_states(MOST_STATES)
    for coarse in map(task.with_states, _DELAY_STATES):
        best = optimum(coarse, reference)
        cost = finest.problem(reference).cost(best.guide.controller)
        if abs(cost - best.cost) <= _SETTLED * best.cost or out_of_time():
            return coarse
    return finest


class Costs(NamedTuple):
    """The ``best`` one and the open loop's, and by what share they last ``moved``."""

    best: Optimum
    open_loop: float
    moved: float


def settled_costs(workspace: Workspace, task: Task) -> Costs:
    """Refine until a controller costs on the next surrogate what it did on its own."""
    moved = math.inf
    for look in range(_LOOKS + 1):
        reference = workspace.reference
        best, open_loop = optimum(task, reference), task.open_loop_cost(reference)
        log.info("on a surrogate of order %d the best cost is %.5g", len(reference.V), best.cost)
        if moved <= _SETTLED or look == _LOOKS or out_of_time():
            break
        if not workspace.sharpen(Size(reference.error.h2 / _SHARPER, math.inf)):
            if reference.error.h2 <= NOISE**0.5 * reference.norm:
                moved = 0.0
            break
        K, finer = best.guide.controller, workspace.reference
        pairs = (
            (task.problem(finer).cost(K), best.problem.cost(K)),
            (task.open_loop_cost(finer), open_loop),
        )
        moved = max(abs(new / old - 1) if 0 < old < math.inf else 0.0 for new, old in pairs)
    return Costs(best, open_loop, moved)


def least_controller(
    task: Task, reference: Reference, best: Optimum, max_order: float
) -> tuple[StateSpace, float]:
    """Return the first that is nearly the best, or else the best of those allowed, and its cost."""
    hardware, judge, guide = task.hardware, best.problem, best.guide
    if hardware.delay:
        judge = task.with_states(MOST_STATES).problem(reference)
    plant = Triangular(reference.open_loop) if hardware.delay and not hardware.step else None

    def cost_of(K: StateSpace) -> float:
        """Where the all-pass is no longer the delay, a loop is stable only by a gain below 1."""
        if plant and not is_quiet_beyond_reach(task.units.unshaped(K), hardware, plant):
            return math.inf
        return judge.cost(K)

    whole, tried, order = guide.balanced_controller(), list[tuple[StateSpace, float]](), 1
    allowed = math.inf if guide is best.problem else (1 + NEARLY) * guide.cost(whole)
    top = int(min(max_order, whole.order))
    while True:
        log.info("trying a controller of order %d", order)
        cost = cost_of(K := whole.select(slice(order)))
        if cost <= (1 + NEARLY) * best.cost and (allowed == math.inf or guide.cost(K) <= allowed):
            return K, cost
        tried.append((K, cost))
        if order == top:
            return min(reversed(tried), key=lambda pair: pair[1])
        order = top if out_of_time() else min(top, int(_STRIDE * order) + 1)
