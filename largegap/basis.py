"""Orthonormal columns that grow, and the Galerkin projection onto them."""

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.full_model import FullModel
from largegap.solvers.interface import Array, Sparse, column_norms, side_by_side

# What a unit vector adds to a basis below this is left out. Projection from both sides squares it.
_DEFLATION = 1e-10
# Rows of a block that stay in the processor's cache.
_BAND = 8192


def _combine(X: Array, weights: Array) -> Array:
    """Return ``X @ weights`` in the storage of X."""
    out = X[:, : weights.shape[1]]
    for start in range(0, len(X), _BAND):
        rows = slice(start, start + _BAND)
        out[rows] = (weights.T @ X[rows].T).T
    return out


class Columns:
    """Orthonormal columns in storage that is allocated ahead."""

    def __init__(self, rows: int, dtype: type = float, capacity: int = 32) -> None:
        self._storage: Array = np.empty((rows, capacity), dtype, order="F")
        self.count = 0

    @property
    def matrix(self) -> Array:
        return self._storage[:, : self.count]

    def append(self, block: Array) -> Array:
        end = self.count + block.shape[1]
        if end > self._storage.shape[1]:
            storage = np.empty((len(block), 3 * end // 2), self._storage.dtype, order="F")
            storage[:, : self.count] = self.matrix
            self._storage = storage
        self._storage[:, self.count : end] = block
        self.count = end
        return block

    def subtract(self, X: Array) -> Array:
        """Take the span of the columns out of X, in place, and return the coefficients."""
        if not (self.count and X.size):
            return np.zeros((self.count, X.shape[1]))
        coefficients = (X.conj().T @ self.matrix).conj().T
        # A band of rows at a time: a temporary as tall as X costs more to allocate than to fill.
        for start in range(0, len(X), _BAND):
            rows = slice(start, start + _BAND)
            X[rows] -= (coefficients.T @ self.matrix[rows].T).T
        return np.asarray(coefficients)

    def novel(self, X: Array) -> Array:
        """Return orthonormal columns for what X adds, after one pass. X is overwritten."""
        if not X.size:
            return X
        X, norms = np.asfortranarray(X), column_norms(X)
        X *= 1 / np.where(norms > 0, norms, 1)
        self.subtract(X)
        if X.shape[1] == 1:
            size = np.linalg.norm(X)
            return np.multiply(X, 1 / size, out=X) if size > _DEFLATION else X[:, :0]
        Q, R = la.qr(X, mode="economic", overwrite_a=True, check_finite=False)
        axes, sizes, _ = la.svd(R, full_matrices=False)
        return _combine(Q, axes[:, sizes > _DEFLATION])

    def finish(self, X: Array) -> Array:
        """Orthogonalize nearly orthonormal columns a second time, and append them."""
        self.subtract(X)
        squares, axes = la.eigh(X.conj().T @ X)
        kept = squares > 0.25  # Anything shorter was rounding error in the first pass.
        X = _combine(X, axes[:, kept] / np.sqrt(squares[kept]))
        return self.append(X)


def real_parts(X: Array) -> Array:
    """Return real columns with the span of X and its conjugate, each at its own size."""
    return side_by_side([X.real, X.imag]) if np.iscomplexobj(X) else X


class Galerkin:
    """A basis V that meets the constraints, with ``Vᵀ A V`` and ``Vᵀ E V`` kept up to date."""

    def __init__(self, model: FullModel) -> None:
        self._model = model
        self._columns = Columns(model.size, capacity=64)
        self._positions = Columns(model.size // 2, capacity=0)
        self._scratch = np.empty(0)
        self._A = self._E = np.empty((0, 0))
        self._B, self._C = model.B[:0], model.C[:, :0]

    @property
    def V(self) -> Array:
        return self._columns.matrix

    @property
    def size(self) -> int:
        return self._columns.count

    def extend(self, X: Array, shift: complex | None = None) -> None:
        """Add the real columns X, overwriting them. ``shift`` names a factorization at hand."""
        model = self._model
        if model.second_order:
            # One basis for positions and velocities keeps the form, and with it stability.
            U = self._positions.novel(X[: model.size // 2])
            self._project(self._columns.append(np.kron(np.eye(2), self._positions.finish(U))))
        else:
            # Orthogonalizing magnifies whatever breaks the constraints.
            self._project(self._columns.finish(model.constrain(self._columns.novel(X), shift)))

    def complete(self) -> None:
        """Add all the remaining states of a small model."""
        model = self._model
        states = model.constrain(np.eye(model.size, order="F"))
        if self.size or model.dimension < model.size:
            self._columns.subtract(states)
            rest = la.svd(states)[0][:, : model.dimension - self.size]
            self._project(self._columns.finish(model.constrain(rest)))
        else:
            self._project(self._columns.append(states))  # Unrotated: grading carries accuracy.

    def _project(self, X: Array) -> None:
        if not X.size:
            return
        model = self._model
        self._A = self._bordered(self._A, model.A, X)
        self._E = np.eye(self.size) if model.explicit else self._bordered(self._E, model.E, X)
        self._B, self._C = np.vstack([self._B, X.T @ model.B]), np.hstack([self._C, model.C @ X])

    def _bordered(self, old: Array, matrix: Sparse, X: Array) -> Array:
        new = np.empty((self.size, self.size))
        new[: len(old), : len(old)] = old
        if self._scratch.size < 2 * X.size:
            self._scratch = np.empty(2 * X.size)
        products = self._scratch[: 2 * X.size].reshape(2, *X.T.shape)
        for j, x in enumerate(X.T):
            products[0, j], products[1, j] = matrix.T @ x, matrix @ x
        below, beside = np.vsplit(products.reshape(-1, len(X)) @ self.V, 2)
        new[len(old) :], new[:, len(old) :] = below, beside.T
        return new

    def divide(self, X: Array) -> Array:
        """Return ``(Vᵀ E V)⁻¹ X``."""
        return X if self._model.explicit else np.asarray(np.linalg.solve(self._E, X))

    def lift(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Return the full-size bases of a projection of the standard form, now or earlier."""
        size = len(V)
        return self.V[:, :size] @ V, self.V[:, :size] @ np.linalg.solve(self._E[:size, :size].T, W)

    def standard_form(self) -> StateSpace:
        return StateSpace(self.divide(self._A), self.divide(self._B), self._C, self._model.D)
