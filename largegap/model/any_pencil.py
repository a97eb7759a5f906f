"""The general kind of model: any regular pencil with a proper G.

What is projected is not A and E, but ``(σE − A)⁻¹ E`` at one shift σ. That operator is the same
however the equations are scaled, ordered or mixed, and its largest part is the slow dynamics.
"""

from itertools import accumulate
from operator import mul

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from largegap.dense.modes import Part
from largegap.dense.resolvent import from_resolvent
from largegap.dense.statespace import StateSpace
from largegap.errors import ModelError
from largegap.model.dirichlet import Dirichlet
from largegap.model.full_model import FullModel, Solving, Units
from largegap.model.infinite_poles import CLEARANCE, Infinity, blur
from largegap.model.original import Original
from largegap.model.scaling import balancing_scales, equilibrium, row_rates, scaled, sinkhorn
from largegap.model.system import System
from largegap.model.time_scales import OFF_POLE, TimeScales
from largegap.solvers.constraints import independent_rows, saddle_point_pencil
from largegap.solvers.interface import Array, Pencil

# Scales within this ratio of each other are left to the backend, which then sees the user's
# numbers.
_TAME = 1e6
# The search for the dominant rate goes by this factor, at most this many times.
_STRIDE, _STRIDES = 30.0, 12
# The units of the states heed this many lower rates, or stop where the response changes this
# little.
_LOWER_RATES, _FLAT = 5, 0.2
_POWER_STEPS = 4
# A gain this far below the terms that it is the sum of is rounding error.
_CANCELLED = 1e-12
# So is one that is less than this many times what a transposed solve makes it differ by.
_SIGNIFICANT = 1e3
# If rounding the entries changes a random solve by this share, the pencil has no inverse.
_SINGULAR = 0.1
# The operator is taken where that share is below this, if a lower shift can make it so.
_SHARP = 1e-11
# No pole is taken to lie beyond this many times the estimate of the fastest.
_REACH = 10.0


class AnyPencil(FullModel):
    """A model of which nothing is assumed. Its multipliers are states like the others."""

    def __init__(self, system: System, dirichlet: Dirichlet, solving: Solving) -> None:
        parts = dirichlet.equations
        states = sinkhorn(abs(parts.J))[1]
        J = independent_rows(parts.J @ sp.diags_array(states)) @ sp.diags_array(1 / states)
        given, extra = saddle_point_pencil(parts.A, parts.E, J), (0, J.shape[0])
        rows, columns, rate = equilibrium(given.A, given.E)
        self.A, self.E = scaled(given.A, rows, columns), scaled(given.E, rows, columns)
        self.B = rows[:, None] * np.pad(parts.B, (extra, (0, 0)))
        self.C = np.pad(parts.C, ((0, 0), extra)) * columns
        tame = all(scale.max() < _TAME * scale.min() for scale in (rows, columns))
        pencil = given if tame else Pencil(self.A, self.E, given.constraints)
        super().__init__(Original(system, dirichlet, parts), pencil, solving, pencil.size)
        self.cache.keep_more(3)  # Each new vector takes solves at σ and at infinity.
        try:
            self._examine(Units(rows, columns), None if tame else Units(rows, columns), rate)
        except BaseException:
            self.cache.close()
            raise

    def _examine(self, units: Units, solver_units: Units | None, rate: float) -> None:
        """Take off the infinite poles, and choose the shift and the inner product."""
        self._set_units(units, solver_units)
        fastest = max(rate, row_rates(self.A, self.E, np.ones(self.size)).max(initial=0))
        guess = OFF_POLE * rate / np.sqrt(self.size)
        self.scales, self.dimension = TimeScales(fastest, fastest, guess), self.size
        gain = abs(self.C @ self.solve(guess, self.B)).max()
        if all(blur(self, shift) > _SINGULAR for shift in (guess, OFF_POLE * rate, fastest)):
            raise ModelError(  # It may well have been factorized, through rounding.
                "the pencil is singular: to within rounding error, s E − A has no inverse at any "
                "s. Look for an equation that is missing or repeated"
            )
        self._infinity = Infinity(self, rate, fastest, gain)
        self.algebraic = bool(self._infinity.index)
        self.D = self.original.system.D + self._infinity.feedthrough
        B, C = self.B, self.C
        self.B = self._infinity.finite_ports(self.B)
        self.C = self._infinity.finite_ports(self.C.T, transpose=True).T
        fastest = self._infinity.shift / CLEARANCE
        # Far below the other poles, integrators would leave no digits for them in the operator.
        start = self._dominant_rate(guess, fastest, integrators=2)
        if self.solving.scaled:
            decisive = self._dominant_rate(start, fastest, integrators=0)
            start = min(max(start, decisive), _STRIDE**3 * decisive)
        if start > _STRIDE**3 * guess:  # Far above the slow poles, it would not tell them from 0.
            start = min(start, _STRIDE**3 * self._slow_rate(guess))
        self.resolution = start = self._sharp_rate(start)
        self.scales = TimeScales(fastest, _REACH * fastest, start)

        def step(X: Array, transpose: bool) -> Array:
            if transpose:
                return start * self.mass(self.solve(start, X, True), True)
            return start * self.solve(start, self.mass(X))

        scale = balancing_scales(step, self.size, self._responses(start))
        self.A, self.E = scaled(self.A, 1 / scale, scale), scaled(self.E, 1 / scale, scale)
        self.B, self.C = self.B / scale[:, None], self.C * scale
        self._balancing = scale[:, None]
        self._whole_ports = B / scale[:, None], C * scale
        self._set_units(Units(units.rows / scale, units.columns * scale), solver_units)
        self.terms, self.ports = (self.A, self.E), (self.B, self.C)

    def _dominant_rate(self, rate: float, fastest: float, integrators: int) -> float:
        """Climb to a peak of ``s min(1, ‖G(s)‖²)``, which is where the H2-gap is decided.

        Chains of up to so many ``integrators`` are left out of G.
        """

        def height(rate: float) -> float:
            x = self.solve(rate, self.B)
            for _ in range(integrators):
                x = self.solve(rate, self.force(x))
            size = float(la.norm(self.C @ x))
            cancelled = size <= _CANCELLED * la.norm(abs(self.C) @ abs(x))
            return 0.0 if cancelled else rate**0.5 * min(size, self.solving.crossover)

        # Heights are compared, since the slope of a G that dies out in waves has either sign.
        best = height(rate)
        for stride in _STRIDE, 1 / _STRIDE:
            first = rate
            for _ in range(_STRIDES):
                trial = rate * stride
                if trial > fastest or ((new := height(trial)) <= best and (best or stride > 1)):
                    break
                rate, best = trial, new
            if rate != first:
                break
        return rate

    def _slow_rate(self, rate: float) -> float:
        """Return about the slowest pole's modulus, or this rate if that is larger."""
        x = np.random.default_rng(0).standard_normal((self.size, 1))
        for _ in range(_POWER_STEPS):
            x = self.solve(rate, self.mass(x / (la.norm(x) or 1)))
        return max(rate, 1 / float(la.norm(x))) if x.any() else np.inf

    def _sharp_rate(self, rate: float) -> float:
        """Go down from a rate at which an ill-conditioned E would blur the slow poles."""
        error = blur(self, rate)
        while error > _SHARP and (lower := blur(self, rate / _STRIDE)) < error / _STRIDE**0.5:
            rate, error = rate / _STRIDE, lower
        return rate

    def _responses(self, start: float) -> list[tuple[Array, Array]]:
        """Return how large each state is from the inputs and outputs, at lower rates too."""
        found: list[tuple[Array, Array]] = []
        before = None
        for rate in accumulate([1 / _STRIDE] * _LOWER_RATES, mul, initial=start):
            x, w = self.solve_each(rate, [(self.B, False), (self.C.T, True)])
            if (abs(self.C @ x) <= _SIGNIFICANT * abs(self.C @ x - w.T @ self.B)).all():
                continue  # Units that brought this G out would magnify only its rounding error.
            seen = (
                abs(self.C).max(axis=0)
                if before is None
                else rate * abs(self.mass(w, True)).max(axis=1)
            )
            found.append((abs(x).max(axis=1), seen))
            if before is not None and abs(x - before).max(axis=1) @ seen < _FLAT * (
                found[-1][0] @ seen
            ):
                break
            before = x
        return found

    def transfer(self, point: complex) -> Array:
        B, C = self._whole_ports  # Taking off the infinite poles can cost digits.
        return np.asarray(C @ self.solve(point, B) + self.original.system.D)

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        return self._infinity.finite_part(X) if X.size else X

    def natural_units(self) -> Array | None:
        """Failing any better, those from before the ports had their say."""
        units = super().natural_units()
        return 1 / self._balancing if units is None else units

    def input_rates(self) -> Array:
        return self._infinity.shift * self.solve(self._infinity.shift, self.B)

    def test_vectors(self, V: Array) -> Array:
        return self.solve(self.scales.start, V, transpose=True)

    def all_states(self) -> Array:
        projector = self.constrain(np.eye(self.size, order="F"))
        if (rank := round(float(projector.trace()))) >= self.size:
            return np.eye(self.size, order="F")
        if rank <= 0:
            raise ModelError("the model has no dynamics: all its poles are infinite")
        return np.asfortranarray(la.svd(projector)[0][:, :rank])

    def standard_form(self, projected: StateSpace, *others: Array) -> Part:
        return from_resolvent(
            projected._replace(A=others[0]), self.actual_shift(self.scales.start).real
        )
