"""What a search needs of a pencil."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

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


def random_block(rows: int, columns: int, seed: int = 0) -> Array:
    return np.asfortranarray(np.random.default_rng(seed).standard_normal((columns, rows)).T)
