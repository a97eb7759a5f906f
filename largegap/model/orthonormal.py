"""Orthonormal columns that grow, by block Gram-Schmidt."""

import numpy as np
import scipy.linalg as la

from largegap.solvers import tall_blocks as tall
from largegap.solvers.interface import Array
from largegap.solvers.memory import address_space
from largegap.solvers.tall_blocks import column_norms

# What a unit vector adds to a basis below this is left out. Projection from both sides squares it.
_DEFLATION = 1e-10
# One entry in this many lies on each page of memory.
_PAGE = 512
# Columns that most surrogates get by with.
_AMPLE = 400


class Columns:
    """Orthonormal columns in storage that is allocated ahead."""

    def __init__(self, rows: int, dtype: type = float, capacity: int = 32) -> None:
        self._storage: Array = np.empty((rows, capacity), dtype, order="F")
        self.count = 0

    @property
    def matrix(self) -> Array:
        return self._storage[:, : self.count]

    def claim_memory(self) -> None:
        """Touch the first third of the storage now, since the first write to a page is slow."""
        self._storage[::_PAGE, self.count : self._storage.shape[1] // 3] = 0

    def append(self, block: Array) -> Array:
        end = self.count + block.shape[1]
        if end > self._storage.shape[1]:
            # Storage that is never written takes no memory, while a copy takes twice as much.
            ample = min(4 * end, _AMPLE) * (address_space() == np.inf)
            storage = np.empty(
                (len(block), max(3 * end // 2, ample)), self._storage.dtype, order="F"
            )
            storage[:, : self.count] = self.matrix
            self._storage = storage
        self._storage[:, self.count : end] = block
        start, self.count = self.count, end
        return self._storage[:, start:end]

    def subtract(self, X: Array) -> Array:
        """Take the span of the columns out of X, in place, and return the coefficients."""
        if not (self.count and X.size):
            return np.zeros((self.count, X.shape[1]), X.dtype)
        coefficients = tall.inner(self.matrix, X)
        tall.subtract(X, self.matrix, coefficients)
        return coefficients

    def novel(self, X: Array) -> Array:
        """Return orthonormal columns for what X adds, after one pass. X is overwritten."""
        if not X.size:
            return X
        X = np.asfortranarray(X)
        norms = column_norms(X)
        norms[norms == 0] = 1
        self.subtract(X)
        if X.shape[1] == 1:
            size = np.linalg.norm(X)
            return np.multiply(X, 1 / size, out=X) if size > _DEFLATION * norms[0] else X[:, :0]
        Q, R = la.qr(X, mode="economic", overwrite_a=True, check_finite=False)
        axes, sizes, _ = la.svd(R / norms, full_matrices=False)
        kept = sizes > _DEFLATION
        return Q if kept.all() else tall.combine(Q, axes[:, kept], out=Q)

    def finish(self, X: Array) -> Array:
        """Orthogonalize nearly orthonormal columns a second time, and append them."""
        self.subtract(X)
        squares, axes = la.eigh(tall.inner(X, X))
        kept = squares > 0.25  # Anything shorter was rounding error in the first pass.
        return self.append(tall.combine(X, axes[:, kept] / np.sqrt(squares[kept]), out=X))
