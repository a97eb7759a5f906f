"""Compute the optimal H2 cost on the surrogate, and the smallest controller that comes near it.

Riccati equations are expensive, and evaluating a cost is cheap. So controllers are designed on a
truncation of the surrogate, with a Padé approximant of low order for a delay. They are evaluated on
the whole surrogate, with an approximant of higher order.

Beyond their bandwidth, Padé approximants of successive orders differ by a phase that grows to 180°.
So a cost that is the same with both is taken to be that of the exact delay.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain

import numpy as np
import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.control.h2_solution import CONVERGENCE_TOLERANCE, DETUNING_FACTORS, solve_h2_problem
from largegap.control.h2_task import RegulationTask
from largegap.control.lqg import H2Problem
from largegap.dense.precision import RELATIVE_ROUNDOFF
from largegap.dense.statespace import StateSpace
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.dense.weights import pade_order
from largegap.errors import NumericalError
from largegap.loops.delayed import MAX_PADE_ORDER, has_small_gain_beyond_pade
from largegap.orders import OrderTrial, ranking, search_orders
from largegap.reduction.candidates import truncation
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.surrogate.demands import ANY_ERROR
from largegap.surrogate.workspace import Workspace

log = logging.getLogger(__name__)

# The cost of the returned controller may be this fraction above the optimum.
COST_TOLERANCE = 0.02
# Each stage of refinement divides the surrogate's error by this.
_REFINEMENT_FACTOR = 10.0
# The most stages of refinement.
_MAX_STAGES = 8
# The first truncation of the surrogate has this many states besides those that are not stable.
_FIRST_TRUNCATION_ORDER = 48
# The highest order that the Padé approximant starts from.
_FIRST_PADE_ORDER = 8
# The most states of the Padé approximant in a design, over all channels.
_MAX_PADE_STATES = 256
# Each controller order that is tried is about this multiple of the last.
_ORDER_STRIDE = 1.06
# Above this order a trial is expensive, so those orders are bisected instead of tried in turn.
_CHEAP_ORDER = 40


def _in_users_units(balanced: BalancedSurrogate, model: StateSpace) -> StateSpace:
    """Return a balanced surrogate's model, or a truncation of it, without the scaling of its ports.

    The H2 cost is defined in the user's units, so H2 problems are posed on this model. The
    feedthrough is taken from the unscaled surrogate, so that its zeros are exact.
    """
    weights = balanced.weights
    assert weights is not None
    return weights.inverse_scales.shaped(model)._replace(D=balanced.open_loop.D)


def relative_change(new: float, old: float) -> float:
    """Return ``|new / old − 1|``, or 0 if the old value is 0 or infinite.

    It shows whether an H2 cost has converged as the model of the plant or of the delay improves.
    """
    return abs(new / old - 1) if 0 < old < math.inf else 0.0


def _pade_order_for(task: RegulationTask, poles: Array) -> int:
    """Return the order of a Padé approximant that is accurate up to the fastest of these poles.

    It stands for the delay in the hardware of the H2 ``task``, and the design starts from this
    order. A higher one would make a short delay needlessly stiff. It is at most
    ``_FIRST_PADE_ORDER``, which a sampled loop always gets.
    """
    hardware = task.hardware
    if hardware.step:
        return _FIRST_PADE_ORDER
    phase_lag = abs(np.r_[hardware.actuator_and_sensor.poles, poles]).max() * hardware.delay
    return pade_order(phase_lag, CONVERGENCE_TOLERANCE**2, _FIRST_PADE_ORDER)


def _order_trials(
    attempt: Callable[[int], OrderTrial[StateSpace]], highest: int
) -> list[OrderTrial[StateSpace]]:
    """Search for the least sufficient order of a controller, and return the trials, the best first.

    The cost of a truncated controller does not fall steadily with its order, so the low orders are
    tried in turn. High orders are expensive, and are bisected. They go first if the highest cheap
    order fails, and the cheap ones are then skipped if twice as many states turn out to be needed.
    An order may be tried twice, so ``attempt`` should be cached.
    """
    trials = []
    if highest > _CHEAP_ORDER and not attempt(_CHEAP_ORDER).is_sufficient:
        count = math.ceil(math.log(highest / _CHEAP_ORDER, _ORDER_STRIDE))
        orders = np.unique(np.geomspace(highest, _CHEAP_ORDER, count, endpoint=False).round())
        # This stride goes from the first of them straight to the last, and bisection follows.
        trials = search_orders(orders.astype(int).tolist(), attempt, len(orders), between=attempt)
        if trials[0].is_sufficient and trials[0].order > 2 * _CHEAP_ORDER:
            return trials
    trials += search_orders(range(1, min(highest, _CHEAP_ORDER) + 1), attempt, _ORDER_STRIDE)
    return sorted(trials, key=ranking)


class H2Synthesis:
    """The H2-optimal controller for a workspace's surrogate, kept up to date as that is refined.

    Attributes
    ----------
    task
        The task, normalized, and with the order of the Padé approximant that the design uses.
    plant
        The truncation of the surrogate that the controller is designed on.
    surrogate, coarser_surrogate
        The whole surrogate in the user's units, and the one that its costs were compared with.
    open_loop_cost
        The cost with no controller.
    cost_change
        The fraction by which the last refinement of the surrogate changed the costs. It is infinite
        until two surrogates have been compared.
    """

    def __init__(self, workspace: Workspace, task: RegulationTask) -> None:
        """Make a first H2-optimal controller, to be updated as the surrogate is refined.

        The ``task`` has the ports, the hardware, the control weight and the noise. It is scaled to
        unit weight and noise, and gets a Padé order for any delay. ``cost_change`` will be the
        fraction by which the last refinement changed the H2 costs, and is infinite until then.
        """
        task = task.normalized(workspace.balanced.open_loop.D)
        if task.needs_pade:
            task = task.with_pade_order(_pade_order_for(task, workspace.balanced.model_schur.poles))
        self._workspace = workspace
        self.task = task
        self.cost_change = math.inf
        self._truncation_order = _FIRST_TRUNCATION_ORDER + workspace.balanced.least_order
        self._surrogate_cost = math.inf  # The optimal controller's cost on the whole surrogate.
        self._last_pade_order: int | None = None  # The Padé order of the last design.
        self._adopt_surrogate()
        self.coarser_surrogate = self.surrogate
        self._design()

    @property
    def optimal_cost(self) -> float:
        """The least H2 cost that any controller has on the surrogate.

        The design is made on a truncation of the surrogate, and ``_solution`` has the costs there.
        This is that optimum, scaled by how the optimal controller's cost changes from there to the
        whole surrogate. Controllers of low order are accepted if they come near it.
        """
        if not 0 < self._surrogate_cost < math.inf:
            return self._solution.optimum
        return self._surrogate_cost * self._solution.optimum / self._solution.cost

    @property
    def _controller(self) -> StateSpace:
        """The H2-optimal controller for the latest truncation of the surrogate.

        It is that of the problem which was ``solved``: the user's, or a regularization of it that
        moves marginal modes.
        """
        return self._solution.solved.controller

    def refine(self) -> None:
        """Refine the surrogate until the H2 costs with and without the controller converge.

        ``cost_change`` is the fraction by which they last changed, or infinite before any
        comparison. If an earlier call has left a much coarser surrogate, the costs are first
        compared with those on it, which may make any refinement unnecessary. They also count as
        converged once the surrogate's error is at the level of rounding.
        """
        coarser = self._workspace.coarser_balanced() if self.cost_change == math.inf else None
        if coarser:
            task = self.task.with_pade_order(2 * self.task.hardware.states)
            self.coarser_surrogate = _in_users_units(coarser, coarser.model)
            cost = task.problem(self.coarser_surrogate).cost(self._controller)
            self.cost_change = self._cost_change_from(cost, self.task.open_loop_cost(coarser))
        self._workspace.refine(self._update_and_demand, _MAX_STAGES)
        balanced = self._workspace.balanced
        is_unconverged = self.cost_change > CONVERGENCE_TOLERANCE
        if is_unconverged and balanced.error.h2 <= RELATIVE_ROUNDOFF**0.5 * balanced.norm:
            self.cost_change = 0.0  # Rounding error leaves no better surrogate to compare with.

    def refine_further(self) -> None:
        """Refine the surrogate by at least one more stage, although the costs have converged."""
        self.cost_change = 1.0
        self.refine()

    def truncation_for(self, K: StateSpace, accuracy: float) -> StateSpace:
        """Return a small truncation of the surrogate on which K has its cost, in the user's units.

        Its order grows until that cost is the whole surrogate's, to the tolerance of convergence
        times ``accuracy``, at two orders in a row. A descent takes each of its steps on it.
        """
        cost, has_agreed = self._cost_on_surrogate(K), False
        order = self._balanced.least_order + K.order
        while order < self.surrogate.order:
            with suppress(NumericalError):
                plant = _in_users_units(self._balanced, truncation(self._balanced, order).model)
                change = relative_change(self.task.problem(plant).cost(K), cost)
                agrees = change <= accuracy * CONVERGENCE_TOLERANCE and cost < math.inf
                if agrees and has_agreed:
                    return plant
                has_agreed = agrees
            order += max(4, order // 2)
        return self.surrogate

    def balanced_controller(self) -> StateSpace:
        """Return the optimal controller for the scaled ports, in states that suit a truncation."""
        return self._solution.solved.balanced_controller()

    def _update_and_demand(self, balanced: BalancedSurrogate) -> tuple[None, H2AndHinfNorms]:
        """Update the H2 costs for a new surrogate, and return the error that the next may have.

        This is the job that drives the surrogate's refinement, and it has no answer besides. The
        controller is designed anew if its cost is no longer the one that it was designed for. Any
        error is accepted once the costs have converged.
        """
        if balanced is not self._balanced:
            previous_costs = self._surrogate_cost, self.open_loop_cost
            self.coarser_surrogate = self.surrogate
            self._adopt_surrogate()
            if balanced.exact:
                self.coarser_surrogate = self.surrogate
            self._surrogate_cost = self._surrogate_problem().cost(self._controller)
            self.cost_change = self._cost_change_from(*previous_costs)
            mismatch = relative_change(self._surrogate_cost, self._solution.cost)
            if mismatch > 2 * CONVERGENCE_TOLERANCE and not out_of_time():
                self._design()
        if self.cost_change <= CONVERGENCE_TOLERANCE:
            return None, ANY_ERROR
        return None, H2AndHinfNorms(h2=balanced.error.h2 / _REFINEMENT_FACTOR, hinf=math.inf)

    def _cost_change_from(self, cost: float, open_loop_cost: float) -> float:
        """Return the larger relative change of the closed-loop and the open-loop H2 cost.

        The arguments are their values on a coarser surrogate. Refinement ends once this is small.
        """
        return max(
            relative_change(self._surrogate_cost, cost),
            relative_change(self.open_loop_cost, open_loop_cost),
        )

    def _adopt_surrogate(self) -> None:
        """Switch to the workspace's current surrogate, and drop the problems posed on the last.

        Later designs and H2 costs then refer to the refined surrogate.
        """
        balanced = self._workspace.balanced
        self._balanced = balanced
        self.surrogate = _in_users_units(balanced, balanced.model)
        self._problems_by_pade_order: dict[int, H2Problem] = {}
        self.open_loop_cost = self.task.open_loop_cost(balanced)

    def _surrogate_problem(self, extra_states: int = 0) -> H2Problem:
        """Return the H2 problem on the whole surrogate, in which controllers are evaluated.

        Its Padé approximant of the delay has twice the order of the design's (``hardware.states``),
        plus ``extra_states``, so that a controller which exploits the design's approximant is found
        out.
        """
        states = 2 * self.task.hardware.states + extra_states
        if states not in self._problems_by_pade_order:
            self._problems_by_pade_order[states] = self.task.with_pade_order(states).problem(
                self.surrogate
            )
        return self._problems_by_pade_order[states]

    def _is_delay_exact(self, K: StateSpace) -> bool:
        """Tell whether the delay's Padé approximant is accurate at all poles of the plant and K.

        If so, or if no approximant is used, there is no need to try a higher order.
        """
        if not self.task.needs_pade:
            return True
        # The needed order is capped, so one that reaches the cap may be too low.
        states = min(self.task.hardware.states, _FIRST_PADE_ORDER - 1)
        if _pade_order_for(self.task, self._balanced.model_schur.poles) > states:
            return False
        return _pade_order_for(self.task, np.r_[0, la.eigvals(K.A)]) <= states

    def pade_error(self, K: StateSpace, cost: float) -> float:
        """Return the fraction by which one more state of the Padé approximant changes K's cost.

        ``cost`` is the H2 cost of K on the surrogate. A large change means that it cannot be
        trusted for the exact delay.
        """
        if self._is_delay_exact(K):
            return 0.0
        return relative_change(self._surrogate_problem(extra_states=1).cost(K), cost)

    def _design(self) -> None:
        """Design the H2-optimal controller on the smallest adequate truncation of the surrogate.

        A truncation keeps the Riccati equations cheap. Its order doubles until the controller has
        the same H2 cost on the whole surrogate as on the truncation (``_solution.cost``). Beyond
        half the surrogate's order, the design is made on all of it.
        """
        balanced = self._balanced
        while 2 * self._truncation_order <= self.surrogate.order:
            with suppress(NumericalError):
                truncated = truncation(balanced, self._truncation_order).model
                if self._design_on(_in_users_units(balanced, truncated)) or out_of_time():
                    return
            self._truncation_order *= 2
        self._design_on(self.surrogate)

    def _design_on(self, plant: StateSpace) -> bool:
        """Design the optimal controller for a plant, and tell if its cost holds on the surrogate.

        The plant is the surrogate or a truncation of it, and the controller and its costs are kept
        in ``_solution``. The order of the delay's approximant, ``hardware.states``, doubles while
        it is too low. An order that served an earlier design needs no test of its own if the cost
        holds on the surrogate, whose approximant has twice that order.
        """
        while True:
            log.info("designing the best controller, on a plant of order %d", plant.order)
            self._solution = solve_h2_problem(self.task, plant, self._balanced)
            self.plant = plant
            holds = cache(self._cost_holds_on_surrogate)
            states = self.task.hardware.states
            has_served = states == self._last_pade_order and holds()
            if has_served or not self._needs_higher_pade_order():
                self._last_pade_order = states
                return holds()
            self.task = self.task.with_pade_order(max(1, 2 * states))

    def _cost_holds_on_surrogate(self) -> bool:
        """Compute the new controller's cost on the surrogate, and tell if it is the design's own.

        That cost is kept in ``_surrogate_cost``. The design's own is the one on its ``plant``.
        """
        stated, _, cost, _ = self._solution
        if self.plant is self.surrogate and not self.task.needs_pade:  # The problems are the same.
            self._problems_by_pade_order[2 * self.task.hardware.states] = stated
            self._surrogate_cost = cost
        else:
            self._surrogate_cost = self._surrogate_problem().cost(self._controller)
        return relative_change(self._surrogate_cost, cost) <= CONVERGENCE_TOLERANCE

    def _needs_higher_pade_order(self) -> bool:
        """Tell whether one more state of the delay's approximant changes the design's H2 cost.

        The answer is False at a limit on the states or on the time.
        """
        channels = min(len(self.task.scaling.pre.D), len(self.task.scaling.post.D))
        K, states = self._controller, self.task.hardware.states
        if self._is_delay_exact(K) or 2 * states > _MAX_PADE_STATES // channels or out_of_time():
            return False
        cost = self.task.with_pade_order(states + 1).problem(self.plant).cost(K)
        if cost == math.inf and states >= MAX_PADE_ORDER:  # The stability check goes no higher.
            return False
        return relative_change(cost, self._solution.cost) > CONVERGENCE_TOLERANCE

    def smallest_controller(self, max_order: float) -> tuple[StateSpace, float]:
        """Return the smallest balanced truncation of the optimal controller, and its cost.

        Its H2 cost must be nearly optimal in the user's problem, ``stated``. If the problem that
        was ``solved`` is a regularization of that, made to move marginal modes, the same must hold
        there. If no order up to ``max_order`` achieves that, the best one with a finite cost is
        returned, or failing that a controller for a larger control weight and more noise. The cost
        is infinite if none stabilizes.
        """
        stated, solved, _, optimum = self._solution
        full_order = solved.balanced_controller()
        is_regularized = solved is not stated
        allowed = (1 + COST_TOLERANCE) * solved.cost(full_order) if is_regularized else math.inf
        highest = int(min(max_order, full_order.order))

        @cache
        def on_plant(order: int) -> OrderTrial[StateSpace]:
            """Truncate the optimal controller to one order, and tell if its cost is near optimal.

            This cheap test is on the plant of the design, which is a truncation of the surrogate.
            It is made in the regularized problem too, if there is one.
            """
            log.info("trying a controller of order %d", order)
            K = full_order.select(slice(order))
            cost = stated.cost(K)
            is_near = cost <= (1 + COST_TOLERANCE + CONVERGENCE_TOLERANCE) * optimum
            if is_near and is_regularized:
                is_near = solved.cost(K) <= allowed
            return OrderTrial(order, K, is_near, error=cost)

        @cache
        def on_surrogate(order: int) -> OrderTrial[StateSpace]:
            """Tell if the controller of one order has a near optimal cost on the whole surrogate.

            Only one that passes the cheap test on the plant of the design is evaluated there.
            """
            trial = on_plant(order)
            if not trial.is_sufficient:
                return trial
            cost = self._cost_on_surrogate(trial.found)
            is_sufficient = cost <= (1 + COST_TOLERANCE) * self.optimal_cost
            return OrderTrial(order, trial.found, is_sufficient, error=cost)

        # The least order that passes the cheap test usually passes the other too.
        trials = [on_surrogate(_order_trials(on_plant, highest)[0].order)]
        if not trials[0].is_sufficient:
            trials = _order_trials(on_surrogate, highest)
        if trials[0].is_sufficient:
            return trials[0].found, trials[0].error
        for K in chain((trial.found for trial in trials), self._detuned_controllers(highest)):
            cost = self._cost_on_surrogate(K)
            if cost < math.inf or out_of_time():
                return K, cost
        return full_order.select(slice(highest)), math.inf

    def _detuned_controllers(self, order: int) -> Iterator[StateSpace]:
        """Yield the optimal controllers for ever more effort and noise, truncated to that order.

        The effort is the weight on the controls in the H2 cost, and raising it and the measurement
        noise lowers the gain. These controllers are the fallback because the true optimum may have
        no margin at all, so that the least error in the delay destabilizes its loop.
        """
        for factor in DETUNING_FACTORS:
            with suppress(NumericalError, la.LinAlgError):
                problem = self.task.detuned(factor).problem(self.plant)
                yield problem.balanced_controller().select(slice(order))

    def _cost_on_surrogate(self, K: StateSpace) -> float:
        """Return the H2 cost of K on the whole surrogate, or infinity if it may not stabilize that.

        K acts between the ports as the task's ``scaling`` normalizes them. With a continuous delay,
        the loop gain must be below 1 wherever no Padé approximant is accurate, since stability
        could not be shown otherwise.
        """
        hardware = self.task.hardware
        if hardware.delay and not hardware.step:
            plant = self._balanced.open_loop_schur
            if not has_small_gain_beyond_pade(
                self.task.scaling.plant_controller_for(K), hardware, plant
            ):
                return math.inf
        return self._surrogate_problem().cost(K)
