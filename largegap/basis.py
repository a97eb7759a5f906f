"""Orthonormal columns that grow, and the Galerkin projection onto them."""

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.full_model import FullModel
from largegap.solvers.interface import Array, column_norms

# What a unit vector adds to a basis below this is left out. Projection from both sides squares it.
_DEFLATION = 1e-10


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
        coefficients = (X.conj().T @ self.matrix).conj().T
        X -= (coefficients.T @ self.matrix.T).T
        return np.asarray(coefficients)

    def novel(self, X: Array) -> Array:
        """Return orthonormal columns for what X adds. Nearly orthogonal to the rest: one pass."""
        if not X.size:
            return X
        norms = column_norms(X)
        X = np.asfortranarray(X / np.where(norms > 0, norms, 1))
        self.subtract(X)
        if X.shape[1] == 1:
            size = np.linalg.norm(X)
            return np.asarray(X / size) if size > _DEFLATION else X[:, :0]
        Q, R = la.qr(X, mode="economic", overwrite_a=True, check_finite=False)
        axes, sizes, _ = la.svd(R, full_matrices=False)
        return np.asarray((axes[:, sizes > _DEFLATION].T @ Q.T).T)

    def finish(self, X: Array) -> Array:
        """Orthogonalize nearly orthonormal columns a second time, and append them."""
        self.subtract(X)
        squares, axes = la.eigh(X.conj().T @ X)
        kept = squares > 0.25  # Anything shorter was rounding error in the first pass.
        X = ((axes[:, kept] / np.sqrt(squares[kept])).T @ X.T).T
        return self.append(X)


def real_parts(X: Array) -> Array:
    """Return real columns with the span of X and its conjugate, each at its own size."""
    return np.hstack([X.real, X.imag]) if np.iscomplexobj(X) else X


class Galerkin:
    """A basis V that meets the constraints, with ``Vᵀ A V`` and ``Vᵀ E V`` kept up to date."""

    def __init__(self, model: FullModel) -> None:
        self._model = model
        self._columns = Columns(model.size, capacity=64)
        self._positions = Columns(model.size // 2, capacity=0)
        self._A = self._E = np.empty((0, 0))
        self._B, self._C = model.B[:0], model.C[:, :0]

    @property
    def V(self) -> Array:
        return self._columns.matrix

    @property
    def size(self) -> int:
        return self._columns.count

    def extend(self, X: Array, shift: complex | None = None) -> None:
        """Add the real columns X. ``shift`` names a factorization that is at hand."""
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
        model, X = self._model, np.ascontiguousarray(X)
        self._A = self._bordered(self._A, model.A @ X, model.A.T @ X)
        if model.explicit:
            self._E = np.eye(self.size)
        else:
            self._E = self._bordered(self._E, model.E @ X, model.E.T @ X)
        self._B, self._C = np.vstack([self._B, X.T @ model.B]), np.hstack([self._C, model.C @ X])

    def _bordered(self, old: Array, columns: Array, rows: Array) -> Array:
        new = np.empty((self.size, self.size))
        new[: len(old), : len(old)] = old
        below, beside = np.vsplit(np.hstack([rows, columns]).T @ self.V, 2)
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
