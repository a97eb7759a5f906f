"""The Galerkin projection of a model onto a growing basis."""

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import Part
from largegap.dense.statespace import StateSpace
from largegap.model.full_model import FullModel
from largegap.model.orthonormal import Columns
from largegap.solvers import tall_blocks as tall
from largegap.solvers.interface import Array
from largegap.solvers.threads import in_parallel


class Galerkin:
    """A basis V and its test vectors W, with ``Wᵀ X V`` kept up to date for each term X."""

    def __init__(self, model: FullModel) -> None:
        self._model, rows = model, model.size // model.blocks
        self.columns, self._tests = Columns(rows, capacity=96), Columns(rows, capacity=0)
        self._terms = [np.empty((0, 0)) for _ in model.terms]
        self._B, self._C = model.ports[0][:0], model.ports[1][:, :0]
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
        """The order of the projection."""
        return self._model.blocks * self.columns.count

    def extend(self, X: Array, shift: complex | None = None) -> None:
        """Add the real columns X, overwriting them. ``shift`` names a factorization at hand."""
        # Orthogonalizing magnifies whatever breaks the constraints.
        X = self._model.constrain(self.columns.novel(X), shift)
        self._project(self.columns.finish(X) if X.size else X)
        self.whole = self.size >= self._model.dimension

    def complete(self) -> None:
        """Add all the remaining states of a small model."""
        states = self._model.all_states()
        states = np.asfortranarray(states[: len(self.V), : states.shape[1] // self._model.blocks])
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

        def bordered(j: int) -> Array:
            old, matrix = self._terms[j], model.terms[j]
            beside = tall.inner_with(self.W, matrix, X)
            if model.symmetric:
                return np.hstack([np.vstack([old, beside[: len(old)].T]), beside])
            below = tall.inner_with(self.V[:, : len(old)], matrix.T, Y).T
            return np.hstack([np.vstack([old, below]), beside])

        self._terms, (B, C) = in_parallel(bordered, range(len(model.terms))), model.ports
        self._B, self._C = np.vstack([self._B, Y.T @ B]), np.hstack([self._C, C @ X])
        self._part = None

    def _standard(self, size: int) -> Part:
        if self._part is None or self._part.model.order != size:
            count = size // self._model.blocks
            first, *others = (term[:count, :count] for term in self._terms)
            projected = StateSpace(first, self._B[:count], self._C[:, :count], self._model.D)
            self._part = self._model.standard_form(projected, *others)
        return self._part

    def standard_form(self) -> StateSpace:
        return self._standard(self.size).model

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or left vectors of the standard form, now or earlier, at full size."""
        if np.iscomplexobj(X):
            return self.lift(X.real, left) + 1j * self.lift(X.imag, left)
        part, basis = self._standard(len(X)), self.W if left else self.V
        blocks = np.split((part.W if left else part.V) @ X, self._model.blocks)
        blocks = [tall.combine(basis[:, : len(block)], block) for block in blocks]
        X = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
        return self._model.weighted(X, transpose=True) if left else X

    def restrict(self, rhs: Array) -> Array:
        """Return a full-size right-hand side as one of the standard form."""
        blocks = np.split(self._model.weighted(rhs), self._model.blocks)
        tested = np.vstack([tall.inner(self.W, block) for block in blocks])
        return np.asarray(self._standard(self.size).W.T @ tested)
