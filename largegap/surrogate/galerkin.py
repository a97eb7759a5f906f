"""The Galerkin projection of a model onto a growing basis."""

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import Part
from largegap.dense.statespace import StateSpace
from largegap.model.full_model import FullModel
from largegap.solvers import tall_blocks as tall
from largegap.solvers.interface import Array, Sparse
from largegap.surrogate.orthonormal import Columns


class Galerkin:
    """A basis V and its test vectors W, with ``Wᵀ A V`` and ``Wᵀ E V`` kept up to date."""

    def __init__(self, model: FullModel) -> None:
        self._model = model
        self.columns = Columns(model.size, capacity=96)
        self._tests = Columns(model.size, capacity=0)
        self._positions = Columns(model.size // 2, capacity=0)
        self._A = self._E = np.empty((0, 0))
        self._B, self._C = model.B[:0], model.C[:, :0]
        self._part: Part | None = None
        self.whole = False

    @property
    def V(self) -> Array:
        return self.columns.matrix

    @property
    def W(self) -> Array:
        return self._tests.matrix if self._tests.count else self.V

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
        self.whole = self.size >= model.dimension

    def complete(self) -> None:
        """Add all the remaining states of a small model."""
        states = self._model.all_states()
        if self.size:
            self.columns.subtract(states)
            axes, lengths, _ = la.svd(states, full_matrices=False)
            rest = np.asfortranarray(axes[:, lengths > 0.9])
            self._project(self.columns.finish(rest) if rest.size else rest)
        else:
            self._project(self.columns.append(states))  # Unrotated: grading carries accuracy.
        self.whole = True

    def _project(self, X: Array) -> None:
        if not X.size:
            return
        model = self._model
        if (Y := model.test_vectors(X)) is not X:
            Y = self._tests.append(Y)

        def bordered(old: Array, matrix: Sparse) -> Array:
            below = tall.inner_with(self.V[:, : len(old)], matrix.T, Y).T
            return np.hstack([np.vstack([old, below]), tall.inner_with(self.W, matrix, X)])

        self._A = bordered(self._A, model.A)
        self._E = np.eye(self.size) if model.explicit else bordered(self._E, model.E)
        self._B, self._C = np.vstack([self._B, Y.T @ model.B]), np.hstack([self._C, model.C @ X])
        self._part = None

    def _standard(self, size: int) -> Part:
        if self._part is None or self._part.model.order != size:
            projected = StateSpace(self._A, self._B, self._C, self._model.D).select(slice(size))
            self._part = self._model.standard_form(projected, self._E[:size, :size])
        return self._part

    def standard_form(self) -> StateSpace:
        return self._standard(self.size).model

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or left vectors of the standard form, now or earlier, at full size."""
        part, basis = self._standard(len(X)), (self.W if left else self.V)[:, : len(X)]
        X = (part.W if left else part.V) @ X
        if np.iscomplexobj(X):
            return tall.combine(basis, X.real) + 1j * tall.combine(basis, X.imag)
        return tall.combine(basis, X)

    def restrict(self, rhs: Array) -> Array:
        """Return a full-size right-hand side as one of the standard form."""
        return np.asarray(self._standard(self.size).W.T @ tall.inner(self.W, rhs))
