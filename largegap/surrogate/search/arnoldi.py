"""A Krylov space of ``(σE − A)⁻¹ E`` from a random vector v, and what it proves.

Its orthonormal vectors are ``φⱼ(A) v`` for known rational functions φⱼ. If λ is a pole with the
unit left eigenvector w, Bessel's inequality gives ``|wᵀ v| ‖φ(λ)‖ ≤ 1``, and ``|wᵀ v|`` is near ``1
/ √n``. So no pole lies where ``‖φ‖`` is far above √n. A space may go on from the last vector
of another, at a new shift. It then has that vector's φ as a factor, and so a head start.
"""

import numpy as np

from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import combine
from largegap.surrogate.orthonormal import Columns
from largegap.surrogate.search.findings import Searchable

MOST_STEPS = 80
# The space is invariant when a new unit vector adds less than this.
_BREAKDOWN = 1e-13
# The relative error of ``T V = V H``.
_NOISE = 1e-12


class Arnoldi:
    """The columns V, and H. Once the columns are released, H still holds the proof."""

    def __init__(self, model: Searchable, shift: complex, origin: "Array | Arnoldi") -> None:
        self._parent = origin if isinstance(origin, Arnoldi) else None
        start = origin.last if isinstance(origin, Arnoldi) else origin
        # Whether v was complex, which makes a small ``wᵀ v`` far less likely.
        self.complex_start: bool = (
            self._parent.complex_start if self._parent else np.iscomplexobj(start)
        )
        self._model, self.shift = model, shift
        dtype = complex if shift.imag or np.iscomplexobj(start) else float
        self.columns = Columns(model.size, dtype)
        self.columns.append(start / np.linalg.norm(start))
        self._H: Array = np.zeros((MOST_STEPS + 1, MOST_STEPS), dtype)
        self.size, self.finished = 0, False
        self.values = self.errors = self._weights = np.empty(0)

    def next_rhs(self) -> Array:
        return self._model.mass(self.columns.matrix[:, -1:])

    def step(self, x: Array | None = None) -> None:
        """Add the solution x for ``next_rhs()``, overwriting it; or solve for it."""
        if x is None:
            x = self._model.solve(self.shift, self.next_rhs(), False, self._model.tolerance)
        self._centre = self._model.actual_shift(self.shift)
        # Drifting off a constraint does no harm here: the left eigenvectors do not see it.
        column, least = self._H[: self.size + 2, self.size], _BREAKDOWN * np.linalg.norm(x)
        column[:-1] = self.columns.subtract(x)[:, 0]
        column[:-1] += self.columns.subtract(x)[:, 0]
        column[-1] = length = max(np.linalg.norm(x), least) or 1.0
        self.columns.append(x / length)
        self.size += 1
        self.invariant = length <= least
        self.finished = self.size == MOST_STEPS or self.invariant

    def locate(self) -> None:
        """Find the Ritz ``values``, and their ``errors``."""
        H = self._H[: self.size + 1, : self.size]
        inverses, weights = np.linalg.eig(H[:-1])
        self._zeros = inverses
        finite = abs(inverses) > _NOISE * abs(inverses).max()
        inverses, self._weights = inverses[finite].astype(complex), weights[:, finite]
        self.values = self._centre - 1 / inverses
        residuals = abs(H[-1] @ self._weights) + _NOISE * np.linalg.norm(
            abs(H) @ abs(self._weights), axis=0
        )
        self.errors = residuals / abs(inverses) ** 2

    def vectors(self, indices: Array) -> Array:
        V, weights = self.columns.matrix[:, :-1], self._weights[:, indices]
        return combine(V, weights.real) + 1j * combine(V, weights.imag)

    def release(self) -> None:
        self.last: Array = self.columns.matrix[:, -1:].copy()
        del self.columns

    def growth(self, points: Array) -> Array:
        """Return ``‖φ‖`` at each point, by replaying the steps on scalars."""
        head = self._parent.last_log(points) if self._parent else 0
        phi = np.ones((self.size + 1, len(points)), dtype=complex)
        with np.errstate(all="ignore"):
            inverses = 1 / (self._centre - points)
            for j in range(self.size):
                column = self._H[: j + 2, j]
                phi[j + 1] = (inverses * phi[j] - column[:-1] @ phi[: j + 1]) / column[-1]
            return np.asarray(
                np.nan_to_num(np.exp(np.log(np.linalg.norm(phi, axis=0)) + head), nan=np.inf)
            )

    def last_log(self, points: Array) -> Array:
        """Return ``log |φ|`` for the last vector, whose zeros are the Ritz values."""
        with np.errstate(all="ignore"):
            factors = abs(1 / (self._centre - points) - self._zeros[:, None]) + np.finfo(float).tiny
            own = np.log(factors).sum(axis=0) - np.log(abs(self._H.diagonal(-1)[: self.size])).sum()
        return np.asarray(own + (self._parent.last_log(points) if self._parent else 0))
