"""Matrices that are known only by their products, and a pencil of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .interface import Array
from .tall.blocks import Matrix
from .tall.space import Space

Product = Callable[[Array], Array]

# Products for each column of ``abs(operator) @ X``.
_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class Operator:
    """A real matrix, with as much of a sparse array's interface as products can give."""

    apply: Product
    apply_transpose: Product
    shape: tuple[int, int]

    @property
    def T(self) -> "Operator":
        return Operator(self.apply_transpose, self.apply, (self.shape[1], self.shape[0]))

    def __matmul__(self, X: Array) -> Array:
        return self.apply(X) if X.ndim == 2 else self.apply(X[:, None])[:, 0]

    def __abs__(self) -> "Operator":
        """Estimate the size of the terms in each sum, by adding them with random weights."""
        return Operator(self._term_sizes, self.T._term_sizes, self.shape)

    def _term_sizes(self, X: Array) -> Array:
        rng = np.random.default_rng(0)
        squares = sum(self.apply(X * rng.normal(size=(len(X), 1))) ** 2 for _ in range(_SAMPLES))
        return np.asarray(2 * np.sqrt(squares / _SAMPLES))

    def scaled(self, rows: Array, columns: Array) -> "Operator":
        """Return ``diag(rows) self diag(columns)``."""
        rows, columns = rows[:, None], columns[:, None]
        return Operator(
            lambda X: rows * self.apply(columns * X),
            lambda X: columns * self.apply_transpose(rows * X),
            self.shape,
        )

    def select(self, rows: Array, columns: Array) -> "Operator":
        """Return the rows and the columns with these indices."""
        return Operator(
            lambda X: self.apply(scattered(X, columns, self.shape[1]))[rows],
            lambda X: self.apply_transpose(scattered(X, rows, self.shape[0]))[columns],
            (len(rows), len(columns)),
        )


def scattered(X: Array, places: Array, rows: int) -> Array:
    """Return a block of so many rows, which is X at those places and zero elsewhere."""
    whole = np.zeros((rows, X.shape[1]), X.dtype, order="F")
    whole[places] = X
    return whole


@dataclass(frozen=True, eq=False)
class OperatorPencil:
    """``shift * E - A``, as far as the cache and its checks need it.

    Residuals are measured with ``weights`` on the equations, and on those of the transpose.
    """

    A: Operator
    E: Operator
    space: Space
    weights: tuple[Array, Array] | None = None

    @property
    def size(self) -> int:
        return self.space.size

    def terms(self, shift: complex) -> list[tuple[complex, Matrix]]:
        return [(-1.0, self.A), (shift, self.E)]

    def shed(self) -> None:
        """Nothing was derived from the operators."""
