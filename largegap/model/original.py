"""The user's own matrices, unscaled and whole, for the final checks."""

import numpy as np

from largegap.model.dirichlet import Dirichlet
from largegap.model.equations import Equations, row_sizes
from largegap.model.system import System
from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import column_norms, product, subtract


class Original:
    """A system, and where the ``kept`` equations and states of a prepared model lie in it."""

    def __init__(self, system: System, dirichlet: Dirichlet, kept: Equations) -> None:
        self.system, self.dirichlet_states = system, dirichlet.states
        self.equations = kept
        self._rows, self._columns = kept.rows, kept.columns
        self._algebraic, self._held = dirichlet.algebraic, (dirichlet.rows, dirichlet.columns)
        everything = np.arange(system.order)
        self._same = all(np.array_equal(part, everything) for part in (kept.rows, kept.columns))
        lost = np.ones(system.order, bool)
        lost[kept.rows] = lost[dirichlet.rows] = False
        # Constraints, and any other equation that the prepared model no longer has.
        self._constraints = [system.A[np.flatnonzero(lost)]] if lost.any() else []
        self._constraints += [] if system.J is None else [system.J]

    def scatter(self, X: Array, left: bool = False) -> Array:
        if self._same:
            return X[: self.system.order]
        whole = np.zeros((self.system.order, X.shape[1]), X.dtype)
        whole[self._rows if left else self._columns] = X[: len(self._rows)]
        return whole

    def gather(self, residual: Array, size: int) -> Array:
        residual = residual if self._same else residual[self._rows]
        return (
            np.pad(residual, ((0, extra), (0, 0))) if (extra := size - len(residual)) else residual
        )

    def residual(self, X: Array, rates: Array, inputs: Array) -> tuple[Array, Array]:
        """Return ``A X + B inputs − E X rates``, and the outputs.

        A state that was left out gets the value that its own equation gives it, so one that does
        matter shows in both.
        """
        system, (rows, columns) = self.system, self._held
        if rows.size:
            pivots = np.asarray(system.A[rows, columns]).reshape(-1, 1)
            X = X.copy()
            X[columns] -= self._residual(X, rates, inputs)[rows] / pivots
        return self._residual(X, rates, inputs), self.outputs(X) + system.D @ inputs

    def outputs(self, X: Array) -> Array:
        return np.asarray(self.system.C @ X)

    def _residual(self, X: Array, rates: Array, inputs: Array) -> Array:
        system = self.system
        residual, inertia = product(system.A, X), X if system.E is None else product(system.E, X)
        if self._algebraic.size:
            (inertia := inertia.copy())[self._algebraic] = 0
        subtract(residual, inertia, rates)
        subtract(residual, system.B, -inputs)
        return residual

    def violation(self, X: Array) -> float:
        """Return how far the states are off the constraints, beside the terms that cancel."""
        worst = 0.0
        for J in self._constraints:
            sizes = row_sizes(J)[:, None]
            weights = 1 / np.maximum(sizes, np.finfo(float).eps ** 0.5 * np.median(sizes) or 1)
            misses, terms = (column_norms(weights * part) for part in (J @ X, abs(J) @ abs(X)))
            worst = max(worst, misses.max() / max(terms.max(), np.finfo(float).tiny))
        return float(worst)
