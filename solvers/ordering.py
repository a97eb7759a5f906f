"""The fill-reducing order and the scaling that the direct backends share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .interface import Array, Pencil, Sparse


def nested_dissection(pencil: Pencil) -> Array:
    """Return an elimination order that suits every shift."""
    import pymetis

    graph = pencil.graph
    if graph.nnz == 0:
        return np.arange(pencil.size)
    index = pymetis.zero_copy_dtype()
    neighbours = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    _, position = pymetis.nested_dissection(neighbours)
    position = np.array(position, dtype=float)
    if pencil.constraints:
        _postpone_multipliers(position, graph, pencil.constraints)
    return np.argsort(position, kind="stable")


def _postpone_multipliers(position: Array, graph: Sparse, count: int) -> None:
    """Put each multiplier after a third of its neighbours, so that its zero pivot has filled in.

    Waiting for all of them would be safest, but drags most multipliers into the separators.
    """
    rows = graph[-count:]
    degree = np.diff(rows.indptr)
    places = position[rows.indices]
    places = places[np.lexsort((places, np.repeat(np.arange(count), degree)))]
    position[-count:] = np.maximum(position[-count:], places[rows.indptr[:-1] + degree // 3] + 0.5)


def equilibrate(matrix: Sparse, multipliers: Array) -> tuple[Array, Array]:
    """Return row and column scales that bring the entries of a CSC matrix to about 1.

    The multipliers are scaled last, against the scaled states. Otherwise a large shift would make
    their pivots look negligible.
    """
    size = abs(matrix)
    states = (~multipliers).astype(float)
    rows = _reciprocal(size @ states)
    columns = _reciprocal(size.T @ (rows * states))
    if multipliers.any():
        rows = np.where(multipliers, _reciprocal(size @ (columns * states)), rows)
    return rows, columns


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)


@dataclass(frozen=True)
class Scaled:
    """``matrix`` is ``shift * E - A``, permuted by ``order`` and then scaled."""

    order: Array
    rows: Array
    columns: Array

    def solve(self, inner: Callable[[Array], Array], rhs: Array, transpose: bool) -> Array:
        """Solve with the original matrix, given a solver for the permuted and scaled one."""
        before, after = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        permuted = np.empty(rhs.shape, rhs.dtype, order="F")
        for source, target in zip(rhs.T, permuted.T, strict=True):
            np.multiply(source[self.order], before, out=target)
        inner_solution = inner(permuted)
        solution = np.empty_like(inner_solution, order="F")
        for source, target in zip(inner_solution.T, solution.T, strict=True):
            target[self.order] = source * after
        return solution


class OrderedPencil:
    """A pencil in elimination order, computed once for all shifts."""

    def __init__(self, pencil: Pencil) -> None:
        self.order = order = nested_dissection(pencil)
        self._pencil = Pencil(pencil.A[order][:, order], pencil.E[order][:, order])
        self._multipliers = order >= pencil.size - pencil.constraints

    def at(self, shift: complex) -> tuple[Sparse, Scaled]:
        """Return the matrix to factorize, and the way back from its solutions."""
        matrix = self._pencil.at(shift)
        rows, columns = equilibrate(matrix, self._multipliers)
        matrix.data *= rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
        return matrix, Scaled(self.order, rows, columns)
