"""What a search takes, and what it gives."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from largegap.model.time_scales import TimeScales
from largegap.solvers.interface import Array

T = TypeVar("T")


class Searchable(Protocol):
    """A pencil, known by the operations that ``FullModel`` describes."""

    size: int
    symmetric: bool
    resolution: float
    slack: float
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
    def mass(self, X: Array, transpose: bool = False) -> Array: ...
    def force(self, X: Array) -> Array: ...
    def magnitudes(self, X: Array, shifts: Array | complex) -> Array: ...
    def random_state(self, seed: int = 0) -> Array: ...
    def proves_stable(self) -> bool: ...
    def all_states(self) -> Array: ...


class Modes(NamedTuple):
    """Poles, and a function that gives the unit eigenvectors of those with the given indices."""

    poles: Array
    vectors: Callable[[Array], Array]


NO_MODES = Modes(np.empty(0, complex), lambda indices: indices)


class Findings(NamedTuple):
    """The poles with ``Im ≥ 0`` that may be unstable, rightmost first.

    No other unstable pole has a modulus below ``window``, or a real part above ``growth``.
    """

    poles: Array
    window: float = math.inf
    growth: float = 0.0

    @property
    def complete(self) -> bool:
        return self.window == math.inf

    def shortfall(self, subject: str) -> str:
        """Say what an unfinished search did establish."""
        facts = [f"has a modulus above {self.window:.3g}"] * (self.window > 0)
        facts += [f"has a real part below {self.growth:.3g}"] * (self.growth < math.inf)
        return (
            f"The search for unstable poles of {subject} did not finish: too many poles lie near "
            "the imaginary axis. "
            + (f"One that it missed {' and '.join(facts)}." if facts else "It ruled nothing out.")
        )
