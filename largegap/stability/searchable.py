"""What a search needs of a pencil, and the same pencil in better units."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from largegap.model.scaling import balancing_scales
from largegap.model.time_scales import TimeScales
from largegap.solvers.interface import Array

T = TypeVar("T")


class Searchable(Protocol):
    """A pencil, known by the operations that ``FullModel`` describes."""

    size: int
    real: bool
    tolerance: float | None

    @property
    def scales(self) -> TimeScales: ...
    def solve(
        self, shift: complex, rhs: Array, transpose: bool = False, tolerance: float | None = None
    ) -> Array: ...
    def at_each(
        self, shifts: list[complex], work: Callable[[complex], T], kept: Sequence[complex]
    ) -> list[T]: ...
    def actual_shift(self, shift: complex) -> complex: ...
    def natural_units(self) -> Array | None: ...
    def mass(self, X: Array, transpose: bool = False) -> Array: ...
    def force(self, X: Array, transpose: bool = False) -> Array: ...
    def magnitudes(self, X: Array, shifts: Array | complex, transpose: bool = False) -> Array: ...


class View:
    """``T = (σE − A)⁻¹ E``, or the same of the transposes, on the states ``x / units``.

    Far from a normal matrix, rounding error in T's largest entries can hide every pole. In the
    units that balance T it is of the size that the entries of A and E call for.
    """

    def __init__(self, pencil: Searchable, units: Array | None = None) -> None:
        self.pencil, self._units = pencil, units

    def outside(self, X: Array, transpose: bool = False) -> Array:
        """Return right or left vectors in the pencil's own units."""
        if self._units is None:
            return X
        return X / self._units if transpose else X * self._units

    def inside(self, X: Array, transpose: bool = False) -> Array:
        return self.outside(X, not transpose)

    def step(self, shift: complex, X: Array, transpose: bool = False) -> Array:
        """Return ``T X``, or ``Tᵀ X``."""
        pencil, X = self.pencil, self.outside(X, transpose)
        if transpose:
            return self.inside(pencil.mass(pencil.solve(shift, X, True), True), True)
        return self.inside(pencil.solve(shift, pencil.mass(X)))

    def balanced(self, shift: complex, distance: float) -> "View":
        """Return the view that balances T, for poles at about that distance from the shift."""
        units = balancing_scales(
            lambda X, transpose: distance * self.step(shift, X, transpose), self.pencil.size
        )
        return View(self.pencil, self.outside(units[:, None]))


def random_block(rows: int, columns: int, seed: int = 0) -> Array:
    return np.asfortranarray(np.random.default_rng(seed).standard_normal((columns, rows)).T)
