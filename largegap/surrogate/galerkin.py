"""The Galerkin projection of a model onto a growing basis."""

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.model.full_model import FullModel
from largegap.solvers import tall_blocks as tall
from largegap.solvers.interface import Array, Sparse
from largegap.surrogate.orthonormal import Columns


class Galerkin:
    """A basis V that meets the constraints, with ``Vᵀ A V`` and ``Vᵀ E V`` kept up to date."""

    def __init__(self, model: FullModel) -> None:
        self._model = model
        self.columns = Columns(model.size, capacity=96)
        self._positions = Columns(model.size // 2, capacity=0)
        self._A = self._E = np.empty((0, 0))
        self._lu: tuple[Array, Array] | None = None
        self._B, self._C = model.B[:0], model.C[:, :0]

    @property
    def V(self) -> Array:
        return self.columns.matrix

    @property
    def size(self) -> int:
        return self.columns.count

    def extend(self, X: Array, shift: complex | None = None) -> None:
        """Add the real columns X, overwriting them. ``shift`` names a factorization at hand."""
        model = self._model
        if model.second_order:
            # One basis for positions and velocities keeps the form, and with it stability.
            U = self._positions.novel(X[: model.size // 2])
            self._project(self.columns.append(np.kron(np.eye(2), self._positions.finish(U))))
        else:
            # Orthogonalizing magnifies whatever breaks the constraints.
            self._project(self.columns.finish(model.constrain(self.columns.novel(X), shift)))

    def complete(self) -> None:
        """Add all the remaining states of a small model."""
        model = self._model
        states = model.constrain(np.eye(model.size, order="F"))
        if self.size or model.dimension < model.size:
            self.columns.subtract(states)
            rest = la.svd(states)[0][:, : model.dimension - self.size]
            self._project(self.columns.finish(model.constrain(rest)))
        else:
            self._project(self.columns.append(states))  # Unrotated: grading carries accuracy.

    def _project(self, X: Array) -> None:
        if not X.size:
            return
        model = self._model
        self._A = self._bordered(self._A, model.A, X)
        self._E = np.eye(self.size) if model.explicit else self._bordered(self._E, model.E, X)
        self._lu = None
        self._B, self._C = np.vstack([self._B, X.T @ model.B]), np.hstack([self._C, model.C @ X])

    def _bordered(self, old: Array, matrix: Sparse, X: Array) -> Array:
        below = tall.inner_with(self.V[:, : len(old)], matrix.T, X).T
        return np.hstack([np.vstack([old, below]), tall.inner_with(self.V, matrix, X)])

    def divide(self, X: Array) -> Array:
        """Return ``(Vᵀ E V)⁻¹ X``."""
        if self._model.explicit:
            return X
        self._lu = self._lu or la.lu_factor(self._E)
        return np.asarray(la.lu_solve(self._lu, X))

    def lift(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Return the full-size bases of a projection of the standard form, now or earlier."""
        size = len(V)
        return self.V[:, :size] @ V, self.V[:, :size] @ np.linalg.solve(self._E[:size, :size].T, W)

    def standard_form(self) -> StateSpace:
        return StateSpace(self.divide(self._A), self.divide(self._B), self._C, self._model.D)
