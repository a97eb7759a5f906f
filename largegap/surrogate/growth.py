"""Grow the surrogate's basis: Krylov spaces at a few shifts, each with a budget of solves."""

import math

import numpy as np

from largegap.errors import ModelError
from largegap.model.full_model import FullModel
from largegap.solvers.interface import Array
from largegap.solvers.threads import in_background
from largegap.stability.search import PoleSearch
from largegap.surrogate import fast_directions, shifts
from largegap.surrogate.galerkin import Galerkin
from largegap.surrogate.krylov import KrylovPair

# Solves after which a shift gives way to a fresh one: about the price of two factorizations.
_SOLVES_PER_SHIFT = 56
# A fresh shift that would repeat a spent one is multiplied by this.
_STEP_ASIDE = 1.03
# Steps at a shift beside a pole.
_POLE_STEPS = 5
# The bytes of a space that is not worth keeping on the off chance.
_LARGE = 1e8


class Growth:
    """The shifts taken so far, and the spaces at those that are not yet ``spent``."""

    def __init__(self, model: FullModel, basis: Galerkin, search: PoleSearch) -> None:
        self._model, self._basis, self._search = model, basis, search
        self.shifts: list[complex] = [model.scales.start]
        self.spent: set[complex] = set()
        self._spaces: dict[complex, KrylovPair] = {}
        self._B, self._C = model.B, model.C
        if not (model.B.any() and model.C.any()):
            raise ModelError("the transfer function is constant: no input reaches an output")

    def begin(self, vectors: float) -> None:
        """Add about that many vectors at the first shift, and the fast directions."""
        model, start = self._model, self.shifts[0]
        self._spaces[start] = KrylovPair(model, start, self._B, self._C)
        if model.explicit:
            with in_background(self._while_factorizing):
                model.prepare([start])
            self.advance(start, vectors)
        else:
            # Smooth vectors first: built from rough ones, they would inherit their rounding error.
            self.advance(start, vectors)
            self._basis.extend(model.as_basis(model.fast_states()))

    def _while_factorizing(self) -> None:
        """Do what takes no solve."""
        self._basis.extend(fast_directions.by_products(self._model))
        self._search.claim_memory()
        for columns in self._basis.columns, *self._spaces[self.shifts[0]].sides:
            columns.claim_memory()

    def shifts_for(self, targets: list[complex], poles: Array) -> list[complex]:
        """Return shifts that serve the targets: earlier ones where possible."""
        if self._model.patience and self.shifts[0] not in self.spent:
            return self.shifts[:1]
        chosen: list[complex] = []
        for target in targets:
            usable = [shift for shift in self.shifts if shift not in self.spent]
            shift = shifts.choose(target, poles, usable)
            while shift in self.spent:  # Starting over there would find nothing new.
                shift *= _STEP_ASIDE
            if shift not in self.shifts:
                self.shifts.append(shift)
            if shift not in chosen:
                chosen.append(shift)
        return chosen

    def advance(self, shift: complex, vectors: float) -> int:
        """Add about that many vectors at a shift, and return the number of solves."""
        model = self._model
        if shift not in self._spaces:
            self._spaces[shift] = KrylovPair(model, shift, self._B, self._C)
        space = self._spaces[shift]
        steps = math.ceil(vectors / model.blocks / max(1, space.width * (2 if shift.imag else 1)))
        before = space.solves
        X = space.advance(steps, self._search)
        if model.two_sided and not model.algebraic:  # Then extending the basis takes no solve.
            with in_background(lambda: self._basis.extend(X)):
                self._search.step_alone(shift)
        else:
            self._basis.extend(X, shift)
        budget = max(_SOLVES_PER_SHIFT, model.patience * (shift == self.shifts[0]))
        if not space.width or space.solves >= budget:
            self.spent.add(shift)
            del self._spaces[shift]
        return space.solves - before

    def retire(self) -> None:
        """Let large spaces go, when more steps in them are unlikely."""
        for shift, space in [*self._spaces.items()]:
            if sum(side.matrix.nbytes for side in space.sides) > _LARGE:
                self.spent.add(shift)
                del self._spaces[shift]

    def add_modes_near(self, shift: complex) -> None:
        """Add the modes next to a shift. A random vector brings in the hidden ones too."""
        probe = self._model.mass(self._model.random_state())
        self._visit(shift, np.c_[self._B, probe], np.r_[self._C, probe.T], _POLE_STEPS)

    def sample(self, shift: complex) -> None:
        """Add the exact response at a shift."""
        self._visit(shift, self._B, self._C, 1)

    def _visit(self, shift: complex, B: Array, C: Array, steps: int) -> None:
        space = KrylovPair(self._model, shift, B, C)
        self._basis.extend(space.advance(steps, self._search, exact=True), shift)
        self.shifts.append(shift)
        self.spent.add(shift)
