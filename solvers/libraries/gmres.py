"""Restarted GMRES, preconditioned from the right so that it sees the true residual."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..interface import Array
from ..tall.blocks import combine
from ..tall.columns import Columns
from ..tall.space import Space

Map = Callable[[Array], Array]

# Next to a pole the residual stalls above the tolerance. At this backward error, and up to this
# relative residual, that is rounding.
_BACKWARD_ERROR, _STALLED = 1e-14, 1e-5
# Krylov vectors between restarts: as many as fit in this many bytes, within these limits.
_KRYLOV_BYTES, _RESTART = 4e8, (30, 1000)


class Outcome(NamedTuple):
    x: Array
    residual: float
    iterations: int
    converged: bool


class Gmres(NamedTuple):
    """``matrix`` and ``precondition`` take a vector. ``terms(x)`` is the size of those in a row."""

    space: Space
    matrix: Map
    precondition: Map
    terms: Callable[[Array], float]
    limit: int

    def solve(self, b: Array, tolerance: float) -> Outcome:
        restart = int(np.clip(_KRYLOV_BYTES / (self.space.size * b.itemsize), *_RESTART))
        x, residual, used = np.zeros_like(b), b, 0
        size = error = self.space.norm(b)
        while used < self.limit and error > tolerance * size:
            steps = min(restart, self.limit - used, self.space.size)
            y, steps = self._cycle(residual / error, tolerance * size / (2 * error), steps)
            x += error * self.precondition(y)
            residual, used = b - self.matrix(x), used + steps
            error = self.space.norm(residual)
            tolerance = max(tolerance, min(_BACKWARD_ERROR * self.terms(x) / size, _STALLED))
        return Outcome(x, error / (size or 1), used, error <= tolerance * size)

    def _cycle(self, v: Array, goal: float, most: int) -> tuple[Array, int]:
        """Return the combination of least residual for a unit v, and the steps taken."""
        V, H = Columns(self.space, v.dtype.type), np.zeros((most + 1, most), v.dtype)
        V.append(v[:, None])
        # The residual is one over the length of the vector that H maps to zero from the left.
        null = np.ones(most + 1, v.dtype)
        for j in range(most):
            w = self.matrix(self.precondition(V.matrix[:, j])).reshape(-1, 1).astype(v.dtype)
            for _ in range(2):
                H[: j + 1, j] += V.subtract(w)[:, 0]
            H[j + 1, j] = self.space.norm(w)
            if not H[j + 1, j].real > np.finfo(float).eps * la.norm(
                H[: j + 1, j], check_finite=False
            ):
                break
            null[j + 1] = -(null[: j + 1] @ H[: j + 1, j]) / H[j + 1, j]
            if goal * la.norm(null[: j + 2]) >= 1:
                break
            V.append(w / H[j + 1, j])
        Q, R = la.qr(H[: j + 2, : j + 1], mode="economic", check_finite=False)
        np.fill_diagonal(R, np.where(R.diagonal(), R.diagonal(), 1))
        weights = la.solve_triangular(R, Q[:1].conj().T, check_finite=False)
        return combine(V.matrix[:, : j + 1], weights)[:, 0], j + 1
