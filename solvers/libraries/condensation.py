"""Static condensation: eliminate unknowns that do not touch each other, by sparse products.

They would be the smallest supernodes of a sparse LU, on which it spends far more time than their
arithmetic needs, in the factorization and in every solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..interface import Array, Sparse

# A Schur complement with more entries than this, against the matrix, is ordered worse than the
# whole would be. Bilinear elements give one.
_DENSEST = 1.25


def independent_set(graph: Sparse) -> Array:
    """Mark vertices of which no two are neighbours. Those of high degree would cause fill."""
    try:
        from pyamg.graph import maximal_independent_set
    except ImportError:
        return np.zeros(graph.shape[0], bool)
    degree = np.diff(graph.indptr)
    low = degree <= np.median(degree)
    low[low] = maximal_independent_set(graph if low.all() else graph[low][:, low])
    low[-1] = False  # Something must be left to factorize.
    return np.asarray(low)


def is_worthwhile(complement: Sparse, matrix: Sparse) -> bool:
    return bool(complement.nnz <= _DENSEST * matrix.nnz)


def safe_pivots(matrix: Sparse, threshold: float) -> Array:
    """Mark the columns whose diagonal entry is at least that share of their sum."""
    return np.asarray(abs(matrix.diagonal()) > threshold * abs(matrix).sum(axis=0))


class Condensed(NamedTuple):
    """What a solve with ``[[D, U], [L, K]]`` needs, beside one with ``K − L D⁻¹ U``."""

    eliminated: Array
    kept: Array
    inverse: Array
    L: Sparse
    U: Sparse

    @property
    def nbytes(self) -> int:
        return int((self.L.nnz + self.U.nnz) * (self.inverse.itemsize + 4))

    def solve(self, inner: Callable[[Array], Array], rhs: Array, transpose: bool) -> Array:
        """Solve with the whole matrix in place, given a solver for the complement."""
        L, U = (self.U.T, self.L.T) if transpose else (self.L, self.U)
        heads = [b.take(self.eliminated) for b in rhs.T]
        tails = rhs.T.take(self.kept, axis=1)
        for head, tail in zip(heads, tails, strict=True):
            tail -= L @ (self.inverse * head)
        for x, head, tail in zip(rhs.T, heads, inner(tails.T).T, strict=True):
            head -= U @ tail
            x[self.eliminated], x[self.kept] = self.inverse * head, tail
        return rhs


def condense(matrix: Sparse, eliminated: Array, kept: Array) -> tuple[Sparse, Condensed]:
    """Return the Schur complement, with its unknowns in the order of ``kept``, and the rest."""
    inverse, columns = 1 / matrix.diagonal()[eliminated], matrix[:, kept]
    L, U = matrix[:, eliminated][kept], columns[eliminated]
    complement = columns[kept] - L @ (sp.diags_array(inverse, format="csc") @ U)
    return sp.csc_array(complement), Condensed(eliminated, kept, inverse, L, U)
