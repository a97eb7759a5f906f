"""One process's part of a square sparse matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..interface import Array, Sparse


@dataclass(frozen=True, eq=False)
class Strip:
    """Its ``rows``, and the same rows of its transpose, with a part of a sparse array's interface.

    The columns are the process's own, and then those of others that it is coupled to.
    ``widened`` fetches their rows of a block, and puts them below its own.
    """

    rows: Sparse
    mirror: Sparse
    widened: Callable[[Array], Array]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.rows.shape[0]

    @property
    def T(self) -> "Strip":
        return Strip(self.mirror, self.rows, self.widened)

    def __matmul__(self, X: Array) -> Array:
        return np.asarray(self.rows @ self.widened(X))

    def diagonal(self) -> Array:
        return np.asarray(self.rows.diagonal())

    def _each(self, function: Callable[[Sparse], Sparse]) -> "Strip":
        return Strip(function(self.rows), function(self.mirror), self.widened)

    def __abs__(self) -> "Strip":
        return self._each(abs)

    def sqrt(self) -> "Strip":
        return self._each(lambda part: part.sqrt())

    def __ne__(self, level: object) -> "Strip":  # type: ignore[override]
        return self._each(lambda part: part != level)

    def __gt__(self, level: float) -> "Strip":
        return self._each(lambda part: part > level)

    def __lt__(self, level: float) -> "Strip":
        return self._each(lambda part: part < level)

    def multiply(self, other: "Strip") -> "Strip":
        rows, mirror = self.rows.multiply(other.rows), self.mirror.multiply(other.mirror)
        return Strip(rows, mirror, self.widened)

    def plus_diagonal(self, values: Array) -> "Strip":
        return self._each(lambda part: part + sp.diags_array(values, shape=part.shape))

    def scaled(self, rows: Array, columns: Array) -> "Strip":
        """Return ``diag(rows) self diag(columns)``."""

        def part(matrix: Sparse, left: Array, right: Array) -> Sparse:
            factors = np.repeat(left, np.diff(matrix.indptr)) * self.widened(right)[matrix.indices]
            matrix = matrix.copy()
            matrix.data *= factors
            matrix.eliminate_zeros()
            return matrix

        return Strip(part(self.rows, rows, columns), part(self.mirror, columns, rows), self.widened)
