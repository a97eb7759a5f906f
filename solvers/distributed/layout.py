"""Which rank owns which rows, and the exchange between neighbours that a product takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..interface import Array, Sparse
from ..tall.strips import Strip
from .communicator import Communicator


class Layout:
    """This rank owns so many ``rows`` from ``start`` on, of ``size`` in all."""

    def __init__(self, ranks: Communicator, rows: int) -> None:
        self.ranks, self.rows = ranks, rows
        self.edges = np.cumsum([0, *ranks.gather(rows)])
        self.start, self.size = int(self.edges[ranks.own]), int(self.edges[-1])

    def owns(self, indices: Array) -> Array:
        return np.asarray((indices >= self.start) & (indices < self.start + self.rows))

    def greatest(self, values: Array) -> Array:
        """Mark the one row, of all the ranks', that has the greatest value."""
        own = (
            (values.max(), -self.start - int(values.argmax()))
            if self.rows
            else (-np.inf, -self.size)
        )
        return np.asarray(self.start + np.arange(self.rows) == -self.ranks.combine(own, max)[1])

    def deliver(self, indices: Array, *arrays: Array) -> list[Any]:
        """Send rising indices and their entries to their owners. Return what each rank sent."""
        cuts = np.searchsorted(indices, self.edges[1:-1])
        parcels = list(zip(*(np.split(array, cuts) for array in (indices, *arrays)), strict=True))
        self.ranks.meet("deliver")
        return list(self.ranks.comm.alltoall(parcels))

    def transposed(self, matrix: Sparse) -> Sparse:
        """Return the same rows of the transpose. Both have all the columns."""
        entries, start = sp.coo_array(matrix), self.start
        rows, own = entries.row.astype(np.int64) + start, self.owns(entries.col)
        away = np.flatnonzero(~own)
        away = away[np.argsort(entries.col[away])]
        parts = self.deliver(entries.col[away], rows[away], entries.data[away])
        parts.append((entries.col[own], rows[own], entries.data[own]))
        columns, rows, values = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (columns - start, rows)), matrix.shape)


class Halo:
    """Fetch the rows ``ghosts`` of a block from their owners, and put them below this rank's."""

    def __init__(self, layout: Layout, ghosts: Array) -> None:
        self._layout, self._ghosts = layout, ghosts
        cuts = layout.rows + np.searchsorted(ghosts, layout.edges)
        self._sources = {r: slice(*cuts[r : r + 2]) for r in np.flatnonzero(np.diff(cuts))}
        asked = enumerate(layout.deliver(ghosts))
        self._wanted = {r: rows - layout.start for r, (rows,) in asked if rows.size}

    def __call__(self, X: Array) -> Array:
        ranks = self._layout.ranks
        wide = np.empty((len(X) + len(self._ghosts), *X.shape[1:]), X.dtype)
        wide[: len(X)] = X
        parcels = {r: wide[rows] for r, rows in self._wanted.items()}
        ranks.meet(("product", X.shape[1:], X.dtype.char))
        requests = [ranks.comm.Irecv(wide[rows], r, 0) for r, rows in self._sources.items()]
        MPI.Request.Waitall(requests + [ranks.comm.Isend(x, r, 0) for r, x in parcels.items()])
        return wide

    def narrowed(self, matrix: Sparse) -> Sparse:
        """Return rows with just the columns of a widened block."""
        layout = self._layout
        columns, away = matrix.indices - layout.start, ~layout.owns(matrix.indices)
        columns[away] = layout.rows + np.searchsorted(self._ghosts, matrix.indices[away])
        shape = layout.rows, layout.rows + len(self._ghosts)
        index = np.int32 if max(matrix.nnz, shape[1]) < 2**31 else np.int64
        parts = matrix.data, columns.astype(index), matrix.indptr.astype(index)
        return sp.csr_array(parts, shape).sorted_indices()

    def with_all_columns(self, matrix: Sparse) -> Sparse:
        layout = self._layout
        columns = np.r_[layout.start + np.arange(layout.rows), self._ghosts][matrix.indices]
        return sp.csr_array((matrix.data, columns, matrix.indptr), (layout.rows, layout.size))


def strips_of(layout: Layout, matrices: Sequence[Sparse]) -> tuple[list[Strip], Halo]:
    """Take this rank's rows of some matrices, in CSR format and with all their columns."""
    pairs = [(matrix, layout.transposed(matrix)) for matrix in matrices]
    ghosts = [M.indices[~layout.owns(M.indices)] for pair in pairs for M in pair]
    halo = Halo(layout, np.unique(np.concatenate(ghosts)))
    return [Strip(halo.narrowed(rows), halo.narrowed(mirror), halo) for rows, mirror in pairs], halo


def interleaved(matrix: Sparse) -> Sparse:
    """Return the real form of a complex matrix, with each imaginary part after its real part."""
    form = sp.kron(matrix.real, np.eye(2), "csr") + sp.kron(matrix.imag, [[0, -1], [1, 0]], "csr")
    return sp.csr_array(form)


def as_real(X: Array) -> Array:
    """The same for the rows of a block."""
    return np.stack([X.real, X.imag], axis=1).reshape(2 * len(X), *X.shape[1:])


def as_complex(X: Array) -> Array:
    return np.asarray(X[0::2] + 1j * X[1::2])
