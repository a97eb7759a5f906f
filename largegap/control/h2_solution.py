"""Solve one H2 problem on a small plant, with a regularization where a mode would stay marginal."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.control.diagnosis import diagnose_ports
from largegap.control.h2_task import RegulationTask
from largegap.control.limits import pathological_sampling_advice
from largegap.control.lqg import H2Problem
from largegap.dense.modes import not_stable
from largegap.dense.statespace import StateSpace
from largegap.errors import NumericalError
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate

# A cost has converged if a better model of the plant changes it by no more than this fraction.
CONVERGENCE_TOLERANCE = 4e-3
# The size of a regularization is sought within this many decades of 1.
_MAX_DECADES = 40
# A regularization is used only if it makes the loop's slowest mode decay this many times as fast.
_MIN_SPEEDUP = 10.0
# Where a design fails, the effort and the noise are multiplied by each of these in turn.
DETUNING_FACTORS = 10.0 ** (2 ** np.arange(8))


class H2Solution(NamedTuple):
    """An optimal controller for one plant, with its cost.

    Attributes
    ----------
    stated
        The H2 problem as the user stated it.
    solved
        The problem whose optimal controller is used: the stated one, or a regularization of it.
    cost
        The cost of that controller in the stated problem. It is infinite after a failure.
    optimum
        The optimal cost, against which controllers are compared.
    """

    stated: H2Problem
    solved: H2Problem
    cost: float
    optimum: float


def solve_h2_problem(
    task: RegulationTask, plant: StateSpace, balanced: BalancedSurrogate
) -> H2Solution:
    """Solve the H2 problem on a plant, and regularize it only if a mode would stay marginal.

    That happens to a marginal mode which no disturbance drives, or which no target (an output that
    the cost penalizes) sees. It can also happen if the task's control weight, ``effort``, or its
    ``noise`` has a zero. The regularization adds a small disturbance on the controls and a small
    cost on the measurements. It is used if the stated problem has no solution, or if it makes the
    slowest closed-loop mode decay much faster. If no controller can be computed, a
    ``NumericalError`` gives the cause. The ``plant`` is the surrogate ``balanced``, or a truncation
    of it, in the user's units.
    """
    problem = task.problem(plant)
    poles = np.r_[balanced.unstable, not_stable(task.hardware.actuator_and_sensor.poles)]
    solution = _try_solving(problem, problem)
    # Without effort or noise, a zero on the axis becomes a pole of the optimal loop too.
    if (poles.real == 0).any() or not (task.effort.all() and task.noise.all()):
        regularized = _solve_regularized(problem, solution.optimum)
        if solution.cost == math.inf:
            solution = regularized
        elif regularized.cost < math.inf:
            decay_rate = problem.decay_rate(regularized.solved.controller)
            if decay_rate > _MIN_SPEEDUP * problem.decay_rate(problem.controller):
                solution = regularized
    if solution.cost < math.inf:
        return solution
    cause = _failure_cause(task, plant, balanced, poles)
    raise NumericalError(f"no controller can be computed. {cause}")


def _failure_cause(
    task: RegulationTask, plant: StateSpace, balanced: BalancedSurrogate, poles: Array
) -> str:
    """Return a message on why the H2 problem could not be solved.

    The control weight (effort) and the measurement noise are the cause if larger ones lead to a
    solution. Otherwise the message names the least controllable and observable of the ``poles``,
    those that are not stable.
    """
    for factor in DETUNING_FACTORS:
        problem = task.detuned(factor).normalized(plant.D).problem(plant)
        if _try_solving(problem, problem).cost < math.inf:
            return (
                "The effort or the noise is so small that rounding error spoils the Riccati "
                f"equations. With {factor:g} times both, they can be solved."
            )
    if not poles.size:
        return "Rounding error spoils the Riccati equations."
    with_hardware = task.hardware.actuator_and_sensor.shaped(balanced.open_loop)
    diagnosis = diagnose_ports(with_hardware, poles)
    return f"{diagnosis} {pathological_sampling_advice(task.hardware)}".strip()


def _try_solving(stated: H2Problem, solved: H2Problem) -> H2Solution:
    """Solve the problem ``solved``, and evaluate its optimal controller in the problem ``stated``.

    ``stated`` is the user's H2 problem, and ``solved`` is the same or a regularization of it, whose
    controller must still be rated by the user's cost. The ``optimum`` of the result is that of
    ``solved``. A failure gives infinite costs.
    """
    try:
        return H2Solution(stated, solved, stated.cost(solved.controller), solved.optimal_cost)
    except (NumericalError, la.LinAlgError):
        return H2Solution(stated, solved, math.inf, math.inf)


def _solve_regularized(problem: H2Problem, optimum: float) -> H2Solution:
    """Solve an H2 problem with the largest regularization that hardly raises the cost.

    The regularization is a small added disturbance and cost that make the controller move marginal
    modes, and a larger one moves them further. ``optimum`` is the optimal cost of the problem as it
    is stated, or infinite if a Riccati equation had no solution. The optima of the regularized
    problems fall towards it, and then take its place. The returned cost is infinite if no
    regularization will do.
    """

    @cache
    def solution(decade: int) -> H2Solution:
        """Solve the H2 problem with a regularization of size ``10**decade``.

        The result is cached, since the search for the best size comes back to the same decades.
        """
        return _try_solving(problem, problem.regularized(10.0**decade))

    # The size has the unit of the controller's gain, so no fixed range would suit every problem.
    # Find one that can be solved for, go up until it clearly raises the cost, and come down again.
    decade = 0
    for decade in sorted(range(-_MAX_DECADES, _MAX_DECADES, 3), key=abs):
        if solution(decade).cost < math.inf or out_of_time():
            break
    clearly_higher = 2 * solution(decade).cost
    while decade < _MAX_DECADES and solution(decade + 1).cost < clearly_higher:
        decade += 1
    while decade > -_MAX_DECADES and solution(decade).cost < math.inf:
        limit = optimum if optimum < math.inf else solution(decade - 2).optimum
        if solution(decade).cost <= (1 + CONVERGENCE_TOLERANCE) * limit < math.inf:
            return solution(decade)._replace(optimum=limit)
        decade -= 1
    return solution(decade)._replace(cost=math.inf)
