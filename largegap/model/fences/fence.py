"""The fence of a model: a region, and perhaps an energy that narrows it."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.dense.feedback import absorbing, coupled, largest_loop
from largegap.dense.statespace import StateSpace
from largegap.model.contract import Bound, Dynamics, Feedback
from largegap.model.dynamics.shifted import ShiftedSolves
from largegap.model.fences.energy import Energy
from largegap.model.fences.feedback import PortEnergy
from largegap.model.fences.region import Region
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.interface import Array


def couplings_of(dynamics: Dynamics, rates: Array) -> tuple[Array, Array]:
    """Return small triangular matrices of the size of the inputs' ``rates`` and of Cᵀ."""
    into, out = (dynamics.space.qr(X.copy("F"))[1] for X in (rates, dynamics.C.T))
    return into, out


class RegionFence:
    """``energy`` is found when it is first needed, for a model with the ``feedthrough`` given.

    A ``symmetric`` model has real poles. ``input_rates`` gives ``E⁻¹ B``, where B will not do.
    """

    def __init__(
        self,
        dynamics: ShiftedSolves,
        region: Region,
        feedthrough: Array,
        energy: Callable[[], Energy | None] = lambda: None,
        *,
        symmetric: bool = False,
        input_rates: Callable[[], Array] | None = None,
        blur: float = 0.0,
        sharp_reach: float = 0.0,
    ) -> None:
        self._dynamics, self._region, self._feedthrough = dynamics, region, feedthrough
        self._find_energy, self._symmetric, self._input_rates = energy, symmetric, input_rates
        self.reach, self.blur = region.reach, blur
        self.sharp_reach = max(region.reach, sharp_reach)

    @cached_property
    def _energy(self) -> Energy | None:
        return None if out_of_time() else self._find_energy()

    @cached_property
    def _at_the_ports(self) -> PortEnergy:
        assert self._energy is not None
        solver = partial(FactorizationCache, backend=self._dynamics.solving.solver, budget=0)
        return PortEnergy(self._energy, self._dynamics.scales.start, solver)

    def is_empty(self, sharp: bool = False) -> bool:
        if sharp and not self._symmetric:
            return False
        return self._energy is not None and self._energy.rate == 0

    @cached_property
    def _couplings(self) -> tuple[Array, Array]:
        dynamics = self._dynamics
        rates = self._input_rates() if self._input_rates else dynamics.B
        return couplings_of(dynamics, rates)

    def couplings(self) -> tuple[Array, Array]:
        return self._couplings

    def bound(self, controller: StateSpace) -> Bound:
        dynamics, energy = self._dynamics, self._energy
        into, out = self._couplings
        K = coupled(absorbing(controller, dynamics.D), into, out)
        change = la.norm(np.block([[into @ K.D @ out.T, into @ K.C], [K.B @ out.T, K.A]]), 2)
        modulus = max(self._region.reach_with(change), dynamics.scales.start)
        bound = Bound(modulus, math.inf, f"The bound on its poles rests on {self._region.grounds}.")
        if energy is None or (change and energy.unforced) or out_of_time():
            return bound
        if not change:
            bound = bound._replace(growth=energy.rate)
        K = absorbing(controller, self._feedthrough)
        if (modulus := self._at_the_ports.loop_reach(K)) >= bound.modulus:
            return bound
        grounds = "The bound on its poles rests on its energy."
        if not modulus:
            grounds = "Its energy shows that."
        if not energy.damped:
            grounds += " Any undamped mode that the inputs and outputs do not see stays as it is."
        return Bound(modulus, bound.growth, grounds)

    def quiet_beyond(self, feedback: Feedback) -> float:
        if self._energy is None or self._energy.unforced or out_of_time():
            return math.inf

        def gains(points: Array) -> Array:
            return largest_loop(feedback.gains(points), abs(self._feedthrough))

        return self._at_the_ports.quiet_beyond(feedback._replace(gains=gains))
