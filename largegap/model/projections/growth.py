"""Grow a basis of any kind: Krylov spaces at a few shifts, each with a budget of solves."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from largegap.budget import out_of_time
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import ModelError
from largegap.model.contract import OFF_POLE, Rider
from largegap.model.original import UserEquations
from largegap.model.projections import shifts
from largegap.model.projections.basis import Basis
from largegap.model.projections.correction import corrected_response
from largegap.model.projections.krylov import KrylovPair
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import real_parts
from largegap.solvers.threads import in_background

# Solves after which a shift gives way to a fresh one: about the price of two factorizations.
_SOLVES_PER_SHIFT = 56
# Steps at a shift beside a pole.
_POLE_STEPS = 5
# The bytes of a space that is not worth keeping on the off chance.
_LARGE = 1e8


class Growth:
    """A ``Projection``: the shifts taken so far, and the spaces at those that are not yet spent."""

    def __init__(self, basis: Basis, original: UserEquations, rider: Rider) -> None:
        self._basis, self._original, self._rider = basis, original, rider
        self._dynamics = dynamics = basis.dynamics
        if not (dynamics.space.any(dynamics.B) and dynamics.space.any(dynamics.C)):
            raise ModelError("the transfer function is constant: no input reaches an output")
        self.shifts: list[complex] = [dynamics.scales.start]
        self._last, self._spent = self.shifts[:1], set[complex]()
        self._spaces: dict[complex, KrylovPair] = {}
        self.pace, self.rounding = basis.pace, basis.rounding()
        self.complete, self.lift, self.admissible = basis.complete, basis.lift, basis.admissible
        self.suits, self.pole_errors, self.sensed = basis.suits, basis.pole_errors, basis.sensed

    @property
    def order(self) -> int:
        return self._basis.order

    @property
    def whole(self) -> bool:
        return self._basis.whole

    @property
    def can_go_on(self) -> bool:
        return self._spent.isdisjoint(self._last)

    def small(self) -> StateSpace:
        return self._basis.part(self.order).model

    def grow(self, vectors: float, targets: Sequence[complex], poles: Array) -> int:
        if not self.order:
            return self._begin(vectors)
        if targets:
            self._last = self._shifts_for(targets, poles)
        self._dynamics.prepare(self._last)
        return sum(self._advance(shift, vectors / len(self._last)) for shift in self._last)

    def _begin(self, vectors: float) -> int:
        basis, start = self._basis, self.shifts[0]
        space = self._space_at(start)

        def while_factorizing() -> None:
            for states in basis.early_states():
                basis.extend(states)
            self._rider.claim_memory()
            for columns in basis.columns, *space.sides:
                columns.claim_memory()

        with in_background(while_factorizing):
            self._dynamics.prepare([start])
        solves = self._advance(start, vectors)
        if not out_of_time():
            for states in basis.late_states():
                basis.extend(states)
        return solves

    def _shifts_for(self, targets: Sequence[complex], poles: Array) -> list[complex]:
        """Return shifts that serve the targets: earlier ones where possible."""
        if self._basis.patience and self.shifts[0] not in self._spent:
            return self.shifts[:1]
        chosen: list[complex] = []
        for target in targets:
            usable = [shift for shift in self.shifts if shift not in self._spent]
            shift = shifts.choose(target, poles, usable)
            while shift in self._spent:  # Starting over there would find nothing new.
                shift *= OFF_POLE
            if shift not in self.shifts:
                self.shifts.append(shift)
            if shift not in chosen:
                chosen.append(shift)
        return chosen

    def _space_at(self, shift: complex) -> KrylovPair:
        if shift not in self._spaces:
            self._spaces[shift] = KrylovPair(self._basis, shift, self._dynamics.B, self._dynamics.C)
        return self._spaces[shift]

    def _advance(self, shift: complex, vectors: float) -> int:
        basis, space = self._basis, self._space_at(shift)
        each_step = basis.blocks * space.width * (2 if shift.imag else 1)
        before = space.solves
        X = space.advance(math.ceil(vectors / max(1, each_step)), self._rider)
        if basis.needs_solves:
            basis.extend(X, shift)
        else:
            with in_background(lambda: basis.extend(X)):
                self._rider.while_idle(shift)
        allowed = max(_SOLVES_PER_SHIFT, basis.patience if shift == self.shifts[0] else 0)
        if not space.width or space.solves >= allowed:
            self._give_up(shift)
        return space.solves - before

    def _give_up(self, shift: complex) -> None:
        self._spent.add(shift)
        self._spaces.pop(shift, None)

    def sample(self, shifts: Sequence[complex]) -> None:
        for shift in self._last:
            self._give_up(shift)
        for shift in shifts:
            self._visit(shift, self._dynamics.B, self._dynamics.C, 1)

    def add_modes_near(self, shift: complex) -> None:
        dynamics = self._dynamics
        x = dynamics.space.random()
        probe = dynamics.mass(self._basis.constrain(x / dynamics.space.norm(x)))
        self._visit(shift, np.c_[dynamics.B, probe], np.r_[dynamics.C, probe.T], _POLE_STEPS)

    def _visit(self, shift: complex, B: Array, C: Array, steps: int) -> None:
        space = KrylovPair(self._basis, shift, B, C)
        self._basis.extend(space.advance(steps, self._rider, exact=True), shift)
        self.shifts.append(shift)
        self._spent.add(shift)

    def add(self, states: Array) -> None:
        self._basis.extend(self._basis.as_basis(real_parts(states)))

    def true_response(self, form: Triangular, points: Array, inputs: Array) -> tuple[Array, float]:
        # More steps in the Krylov spaces are now unlikely, so the large ones are freed. That of a
        # structure stays, since a new shift would cost far more than it saves.
        for shift, space in [*self._spaces.items()]:
            size = 8 * self._dynamics.space.size * sum(side.count for side in space.sides)
            if size > _LARGE and not self._basis.patience:
                self._give_up(shift)
        groups = defaultdict(list)
        for j, point in enumerate(points):
            groups[shifts.nearest(point or self.shifts[0], self.shifts)].append(j)
        response, violation = np.empty((len(form.C), len(points)), complex), 0.0
        for near, members in groups.items():
            response[:, members], off = corrected_response(
                self._basis, self._original, form, near, points[members], inputs[members]
            )
            violation = max(violation, off)
        return response, violation
