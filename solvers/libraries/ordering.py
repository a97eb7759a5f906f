"""The fill-reducing order and the scaling that the direct backends share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ..fill import running_metis
from ..interface import Array, Pencil, Sparse, multipliers


def nested_dissection(pencil: Pencil) -> Array:
    """Return an elimination order that suits every shift; without METIS, by minimum degree."""
    graph = pencil.graph
    if graph.nnz == 0:
        return np.arange(pencil.size)
    position = np.array(_positions(graph), dtype=float)
    _postpone_multipliers(position, graph, multipliers(pencil) & (np.diff(graph.indptr) > 0))
    return np.argsort(position, kind="stable")


def _positions(graph: Sparse) -> Array:
    try:
        import pymetis
    except ImportError:
        # SciPy gives its order only with a factorization; this one drops all but the diagonal.
        matrix = sp.csc_array(graph + graph.nnz * sp.eye_array(graph.shape[0]))
        options = {"SymmetricMode": True, "RowPerm": "NOROWPERM"}
        return spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    index = pymetis.zero_copy_dtype()
    neighbours = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    with running_metis(graph):
        return np.asarray(pymetis.nested_dissection(neighbours)[1])


def _postpone_multipliers(position: Array, graph: Sparse, late: Array) -> None:
    """Put each multiplier after a third of its neighbours, so that its zero pivot has filled in.

    Waiting for all of them would be safest, but drags most multipliers into the separators.
    """
    rows = graph[late]
    degree = np.diff(rows.indptr)
    places = position[rows.indices]
    places = places[np.lexsort((places, np.repeat(np.arange(len(degree)), degree)))]
    position[late] = np.maximum(position[late], places[rows.indptr[:-1] + degree // 3] + 0.5)


def inverse_permutation(order: Array) -> Array:
    position = np.empty(len(order), dtype=int)
    position[order] = np.arange(len(order))
    return position


def equilibrate(matrix: Sparse, late: Array, alike: bool = False) -> tuple[Array, Array]:
    """Return row and column scales that bring the entries of a CSC matrix to about 1.

    The multipliers, marked ``late``, are scaled last, against the scaled states. Otherwise a large
    shift would make their pivots look negligible.
    """
    size = abs(matrix)
    states = (~late).astype(float)
    rows = _reciprocal(size @ states)
    if alike:
        rows = np.where(late, _reciprocal(size @ (np.sqrt(rows) * states)), np.sqrt(rows))
        return rows, rows
    columns = _reciprocal(size.T @ (rows * states))
    if late.any():
        rows = np.where(late, _reciprocal(size @ (columns * states)), rows)
    return rows, columns


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)


@dataclass(frozen=True)
class Scaled:
    """How a matrix was made from ``shift * E - A``: permuted by ``order``, if any, then scaled."""

    order: Array | None
    rows: Array
    columns: Array

    def solve(self, inner: Callable[[Array], Array], rhs: Array, transpose: bool) -> Array:
        """Solve with the original matrix, given a solver for the permuted and scaled one."""
        before, after = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        permuted = rhs.T if self.order is None else rhs.T.take(self.order, axis=1)
        x = inner(np.multiply(permuted, before, order="C").T).T
        x *= after
        return (x if self.order is None else x.take(self._position, axis=1)).T

    @cached_property
    def _position(self) -> Array:
        assert self.order is not None
        return inverse_permutation(self.order)


class OrderedPencil:
    """A pencil in an elimination order that all shifts share; None keeps the order it has.

    With ``triangle``, a symmetric pencil is scaled alike on both sides, and only its lower triangle
    is given, with every diagonal entry stored.
    """

    def __init__(self, pencil: Pencil, order: Array | None, triangle: bool = False) -> None:
        self.order, self.triangle = order, triangle and pencil.symmetric
        self._pencil = pencil if order is None else pencil.permuted(order)
        self._multipliers = multipliers(self._pencil)

    def at(self, shift: complex) -> tuple[Sparse, Scaled]:
        """Return the matrix to factorize, and the way back from its solutions."""
        matrix = self._pencil.at(shift)
        rows, columns = equilibrate(matrix, self._multipliers, self.triangle)
        if self.triangle:
            places = self._lower_places
            values = np.where(places.data < 0, 0, matrix.data.take(places.data))
            matrix = sp.csc_array((values, places.indices, places.indptr), matrix.shape)
        matrix.data *= rows.take(matrix.indices)
        matrix.data *= np.repeat(columns, np.diff(matrix.indptr))
        return matrix, Scaled(self.order, rows, columns)

    @cached_property
    def _lower_places(self) -> Sparse:
        """Where each entry of the triangle is in the whole matrix; −1 if nowhere."""
        matrix = self._pencil.at(0.0)
        matrix.data = np.arange(1.0, matrix.nnz + 1)
        lower = sp.csc_array(sp.tril(matrix) + sp.eye_array(matrix.shape[0]) / 2)
        lower.sum_duplicates()
        lower.data = lower.data.astype(matrix.indptr.dtype) - 1
        return lower
