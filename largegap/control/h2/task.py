"""What the user asks for, as a problem on any surrogate."""

import math
from typing import Any, NamedTuple

import numpy as np

from largegap.control.arguments import on_ports, port_factors, seen_shape
from largegap.control.h2.lqg import Problem
from largegap.control.real.holding import MANY_STEPS, steps_of
from largegap.dense.axis.hidden import visible_part
from largegap.dense.modes import not_stable
from largegap.dense.norms import h2_norm
from largegap.dense.statespace import StateSpace, Triangular, state_scales
from largegap.dense.weights import Hardware, Weights, constant
from largegap.errors import ModelError
from largegap.model.system import System
from largegap.solvers.interface import Array
from largegap.surrogate.gap_reference import Reference
from largegap.wording import format_names


class Task(NamedTuple):
    """The ``hardware`` picks the controls and the measurements, and ``others`` picks the rest.

    The ``units`` make the effort and the noise 1, and ``terms`` says all that in words.
    """

    hardware: Hardware
    others: Weights
    units: Weights
    names: tuple[Any, Any]
    terms: str

    @classmethod
    def of(
        cls,
        system: System,
        drives: Array,
        reads: Array,
        given: Hardware | None,
        effort: Any,
        noise: Any,
    ) -> "Task":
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
        into, out = (
            format_names(first or [f"input {j}" for j in drives]),
            format_names(second or [f"output {j}" for j in reads]),
        )
        prices, noises = (format_names([f"{x:g}" for x in np.ravel(v)]) for v in (effort, noise))
        terms = (
            f"It reads {out} with the noise {noises}, and drives {into} with the effort {prices}."
        )
        return cls(hardware, others, units, (first, second), terms)

    @property
    def has_all_pass(self) -> bool:
        """A delay of a few samples is exact without one."""
        hardware = self.hardware
        return hardware.delay > 0 and (not hardware.step or steps_of(hardware)[0] > MANY_STEPS)

    def with_states(self, states: int) -> "Task":
        """Return it with so many for the all-pass of its delay. With none, that is left out."""
        return self._replace(hardware=self.hardware._replace(states=states))

    def problem(self, plant: StateSpace) -> Problem:
        """The plant has all of the model's ports, in the user's units."""
        hardware, late = self.hardware, (0, 0.0)
        if hardware.step and not self.has_all_pass:
            hardware, late = hardware._replace(states=0), steps_of(hardware)
        own = self.units.around(hardware._replace(step=0.0).rational)
        plant = self.others.with_loop(plant, own)
        m, p = len(self.units.pre.D), len(self.units.post.D)
        if plant.D[:-p, :-m].any() or (self.hardware.step and plant.D[-p:, :-m].any()):
            raise ModelError(
                "a disturbance reaches a target or a sample at once, through the feedthrough, and "
                "white noise then has an infinite cost. Put a lag in front of that disturbance"
            )
        return Problem(plant, (m, p), hardware.step, late)

    def open_loop_cost(self, reference: Reference) -> float:
        model = self.others.shaped(reference.open_loop)
        model = visible_part(model.scaled(state_scales(model))).part.model
        if not model.order:
            return 0.0
        form = Triangular(model)
        return math.inf if not_stable(form.poles).size else h2_norm(form)
