"""Turn the arguments of ``regulate`` into a standard H2 problem on any small model of the plant.

The generalized plant leads from ``[disturbances; noise; u]`` to ``[targets; effort · u; y]``.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from largegap.control.lqg import H2Problem
from largegap.dense.axis.hidden import visible_part
from largegap.dense.modes import not_stable
from largegap.dense.norms import h2_norm
from largegap.dense.precision import ROOT_EPS
from largegap.dense.scaling import well_scaled
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import Hardware, Weights, constant
from largegap.errors import ModelError
from largegap.loops.arguments import port_factors, with_port_selection
from largegap.loops.discretization import MAX_EXACT_DELAY_STEPS, delay_in_steps
from largegap.model.matrices import Names
from largegap.model.opening import is_nonzero
from largegap.model.system import System
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.wording import format_names


class RegulationTask(NamedTuple):
    """The H2 problem that ``regulate`` is asked to solve, apart from the plant.

    Attributes
    ----------
    hardware
        The hardware of the loop, which also selects the controls and the measurements.
    performance_ports
        The selection of the other ports: the disturbances and the targets.
    effort, noise
        The weight on each control, and the size of the noise on each measurement.
    is_sensor_noise
        For each disturbance, whether it drives no state, and so can only be noise on a measurement.
    names
        The names of the controls and of the measurements.
    description
        The task as a sentence, for the verdict.
    scaling
        The scaling of the controls and the measurements in which problems are posed.
    """

    hardware: Hardware
    performance_ports: Weights
    effort: Array
    noise: Array
    is_sensor_noise: Array
    names: tuple[Names, Names]
    description: str
    scaling: Weights

    @classmethod
    def of(
        cls,
        system: System,
        drives: Array,
        reads: Array,
        given: Hardware | None,
        effort: ArrayLike,
        noise: ArrayLike,
    ) -> "RegulationTask":
        """Return the H2 control task for the arguments of ``regulate``, with the ports unscaled.

        ``drives`` and ``reads`` are the indices of the controls and the measurements, and ``given``
        is the user's hardware between those and the controller. The other inputs are the
        disturbances, and the other outputs are the targets to keep small. ``effort`` is the weight
        on each control, and ``noise`` the size of the noise on each measurement.
        """
        hardware = with_port_selection(system, drives, reads, given)
        commands = hardware.actuator.D.shape[1]
        readings = len(hardware.sensor.D)
        performance_ports = Weights(
            constant(np.delete(np.eye(system.inputs), drives, 1)),
            constant(np.delete(np.eye(system.outputs), reads, 0)),
        )
        efforts = port_factors("effort", effort, commands)
        noises = port_factors("noise", noise, readings)
        drives_no_state = ~np.delete(is_nonzero(system, system.B), drives)
        control_names, controls = _chosen_names(system.input_names, drives, "input")
        measurement_names, measurements = _chosen_names(system.output_names, reads, "output")
        description = (
            f"It reads {measurements} with the noise {_format_numbers(noise)}, and drives "
            f"{controls} with the effort {_format_numbers(effort)}."
        )
        return cls(
            hardware,
            performance_ports,
            efforts,
            noises,
            drives_no_state & (not hardware.sensor.order),  # It may drive the sensor's states.
            (control_names, measurement_names),
            description,
            Weights.scales(np.ones(commands), np.ones(readings)),
        )

    def normalized(self, feedthrough: Array) -> "RegulationTask":
        """Return the H2 task scaled so that each control weight and measurement noise is 1.

        The weights in the cost are ``effort`` and the noise levels ``noise``, and the model's
        ``feedthrough`` adds to both. The factors are kept as the task's ``scaling``. The problem
        must be regular: every combination of the controls has a direct cost, and every combination
        of the measurements has noise.
        """
        m, p = len(self.effort), len(self.noise)
        unscaled = self._replace(scaling=Weights.scales(np.ones(m), np.ones(p)))
        D = unscaled.with_pade_order(0)._generalized_plant(constant(feedthrough)).D
        inputs = _normalizing_factors(D[:-p, -m:].T, "effort", "control has no direct cost")
        outputs = _normalizing_factors(D[-p:, :-m], "noise", "measurement has no noise")
        return self._replace(scaling=Weights.scales(inputs, outputs))

    @property
    def needs_pade(self) -> bool:
        """Whether the H2 design must replace the loop's delay by a Padé approximant.

        A sampled loop keeps a delay of a moderate number of samples exactly, as a shift register.
        """
        hardware = self.hardware
        if not hardware.delay:
            return False
        return not hardware.step or delay_in_steps(hardware)[0] > MAX_EXACT_DELAY_STEPS

    def with_pade_order(self, states: int) -> "RegulationTask":
        """Return the task with its delay modelled by a Padé approximant of that order.

        Order 0 leaves the delay out. Comparing H2 costs at two orders shows whether the lower is
        enough.
        """
        return self._replace(hardware=self.hardware._replace(states=states))

    def detuned(self, factor: float) -> "RegulationTask":
        """Return the task with the control weight and the measurement noise times a factor.

        A large factor lowers the controller's gain. That is tried where the Riccati equations fail,
        or where the optimal controller is too fragile.
        """
        return self._replace(effort=factor * self.effort, noise=factor * self.noise)

    def problem(self, plant: StateSpace) -> H2Problem:
        """Return the H2 problem for a plant with all of the model's ports, in the user's units.

        It is the generalized plant for LQG design, including the hardware. A feedthrough that would
        give white noise an infinite cost is a ``ModelError``: one to a target (a performance
        output), or with sampling, one to a measurement from a disturbance that also drives states.
        ``is_sensor_noise`` marks the disturbances that drive none. ``effort`` has one weight for
        each control, and ``noise`` one level for each measurement.
        """
        step = self.hardware.step
        if step and not self.needs_pade:  # The sampled problem itself models the delay.
            exact_delay = delay_in_steps(self.hardware)
            generalized = self.with_pade_order(0)._generalized_plant(plant)
        else:
            exact_delay = 0, 0.0
            generalized = self._generalized_plant(plant)
        m, p = len(self.effort), len(self.noise)
        to_targets = generalized.D[:-p, :-m]
        to_samples = generalized.D[-p:, : len(self.is_sensor_noise)][:, ~self.is_sensor_noise]
        if to_targets.any() or (step and to_samples.any()):
            raise ModelError(
                "a disturbance reaches a target or a sample at once, through the feedthrough, and "
                "white noise then has an infinite cost. Put a lag in front of that disturbance"
            )
        return H2Problem(generalized, (m, p), step, exact_delay)

    def _generalized_plant(self, plant: StateSpace) -> StateSpace:
        """Return the plant from ``[disturbances; noise; u]`` to ``[targets; effort · u; y]``.

        This is the standard form of an H2 problem: the targets are the performance outputs, and the
        effort is the control weight. It includes the scaling, the actuator, the sensor and the Padé
        approximant of the delay.
        """
        loop = self.scaling.around(self.hardware._replace(step=0.0).rational)
        A, B, C, D = self.performance_ports.with_loop(plant, loop)
        m, p = len(self.effort), len(self.noise)
        # Insert columns for the noise before those of u, and rows for the effort before those of y.
        B, D = (np.insert(X, [-m] * p, 0, axis=1) for X in (B, D))
        C, D = (np.insert(X, [-p] * m, 0, axis=0) for X in (C, D))
        D[-p:, -m - p : -m] = self.scaling.post.D * self.noise
        D[-p - m : -p, -m:] = self.scaling.pre.D * self.effort
        return StateSpace(A, B, C, D)

    def open_loop_cost(self, balanced: BalancedSurrogate) -> float:
        """Return the H2 norm from the disturbances to the targets, with no controller.

        The targets are the performance outputs, and the verdict compares the controller's cost with
        this one. It is taken on the unshaped surrogate (``open_loop``), and is infinite if a mode
        that is not stable is both driven by the disturbances and seen in the targets.
        """
        model = self.performance_ports.shaped(balanced.open_loop)
        if not (model.B.any() and model.C.any()):
            return 0.0
        part, schur, *_ = visible_part(well_scaled(model))
        if not part.model.order:
            return 0.0
        return math.inf if not_stable(schur.poles).size else h2_norm(schur)


def _chosen_names(names: Names, indices: Array, kind: str) -> tuple[Names, str]:
    """Return the names of the ports with these indices, or None, and a list of them for a message.

    Ports without names are listed by their ``kind`` and index, such as ``input 2``.
    """
    if not names:
        return None, format_names([f"{kind} {j}" for j in indices])
    chosen = tuple(names[j] for j in indices)
    return chosen, format_names(chosen)


def _format_numbers(numbers: ArrayLike) -> str:
    """Return one or several numbers as a list for a message."""
    return format_names([f"{number:g}" for number in np.ravel(numbers)])


def _normalizing_factors(rows: Array, name: str, complaint: str) -> Array:
    """Return the factors that give each row the length 1, to normalize an H2 problem.

    A row is the feedthrough from one control to the cost, or from the noise to one measurement.
    Dependent rows make the problem singular. The ``ModelError`` for that asks for a positive value
    of the argument ``name``, and includes the clause ``complaint``.
    """
    lengths = np.hypot.reduce(rows, axis=1)
    if not lengths.all() or la.svdvals(rows / lengths[:, None]).min() < ROOT_EPS:
        raise ModelError(
            f"{name} must be positive here: some {complaint}, since the model's feedthrough D "
            "gives it none either. The best controller would have an infinite gain"
        )
    return np.asarray(1 / lengths)
