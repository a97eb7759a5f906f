"""Matrices that are known only by their products, and a pencil of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .interface import Array
from .tall.blocks import Matrix
from .tall.space import Space
from .tall.strips import Strip

Product = Callable[[Array], Array]

# Products for each column of ``abs(operator) @ X``.
_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class Operator:
    """A real matrix, with as much of a sparse array's interface as products can give.

    ``sizes`` gives the moduli of its entries, if it has any.
    """

    apply: Product
    apply_transpose: Product
    shape: tuple[int, int]
    sizes: Callable[[], "Operator"] | None = None

    @classmethod
    def of(cls, strip: Strip) -> "Operator":
        def sizes() -> Operator:  # Most uses need only one of the two sides.
            return cls(
                lambda X: abs(strip.rows) @ strip.widened(X),
                lambda X: abs(strip.mirror) @ strip.widened(X),
                strip.shape,
            )

        return cls(strip.__matmul__, strip.T.__matmul__, strip.shape, sizes)

    def _sizes_after(self, change: Callable[["Operator"], "Operator"]) -> Any:
        sizes = self.sizes
        return (lambda: change(sizes())) if sizes else None

    @property
    def T(self) -> "Operator":
        sizes = self._sizes_after(lambda M: M.T)
        return Operator(self.apply_transpose, self.apply, (self.shape[1], self.shape[0]), sizes)

    def __matmul__(self, X: Array) -> Array:
        return self.apply(X) if X.ndim == 2 else self.apply(X[:, None])[:, 0]

    def __abs__(self) -> "Operator":
        """Without entries, estimate the size of the terms in each sum by random weights."""
        if self.sizes:
            return self.sizes()
        return Operator(self._term_sizes, self.T._term_sizes, self.shape)

    def _term_sizes(self, X: Array) -> Array:
        rng = np.random.default_rng(0)
        squares = sum(self.apply(X * rng.normal(size=(len(X), 1))) ** 2 for _ in range(_SAMPLES))
        return np.asarray(2 * np.sqrt(squares / _SAMPLES))

    def scaled(self, rows: Array, columns: Array) -> "Operator":
        """Return ``diag(rows) self diag(columns)``."""
        if (rows == 1).all() and (columns == 1).all():
            return self
        left, right = rows[:, None], columns[:, None]
        return Operator(
            lambda X: left * self.apply(right * X),
            lambda X: right * self.apply_transpose(left * X),
            self.shape,
            self._sizes_after(lambda M: M.scaled(abs(rows), abs(columns))),
        )

    def select(self, rows: Array, columns: Array) -> "Operator":
        """Return the rows and the columns with these rising indices."""
        if (len(rows), len(columns)) == self.shape:
            return self
        return Operator(
            lambda X: self.apply(scattered(X, columns, self.shape[1]))[rows],
            lambda X: self.apply_transpose(scattered(X, rows, self.shape[0]))[columns],
            (len(rows), len(columns)),
            self._sizes_after(lambda M: M.select(rows, columns)),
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


def growth_rate(A: Matrix, E: Matrix, space: Space) -> float:
    """Return the rate at which a constant typically grows. The pencil is definite only above it."""
    ones = np.ones(space.rows)
    forces, masses = A @ ones * np.sign(E.diagonal()), abs(E) @ ones
    return max(0.0, space.median(forces[masses > 0] / masses[masses > 0]))
