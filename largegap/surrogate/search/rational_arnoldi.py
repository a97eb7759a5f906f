"""A rational Krylov space from a random vector, with the functions φⱼ of its basis ``φⱼ(A) v``."""

import numpy as np
import scipy.linalg as la

from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import combine, real_parts
from largegap.surrogate.orthonormal import Columns
from largegap.surrogate.search.findings import Modes, Searchable

# The space is invariant when a new unit vector adds less than this.
_BREAKDOWN = 1e-13
# The relative error of ``A V K = E V H``, which a Ritz vector magnifies if it cancels.
_NOISE = 1e-12


class RationalArnoldi:
    """Orthonormal real columns V with ``A V K = E V H``."""

    def __init__(self, model: Searchable, most_vectors: int) -> None:
        self._model = model
        self.columns = Columns(model.size)
        self.columns.append(model.random_state())
        self._K, self._H = np.zeros((2, most_vectors + 2, most_vectors + 1))
        self._steps: list[complex] = []
        self.size = 0
        self.invariant = False

    def next_rhs(self) -> Array:
        return self._model.mass(self.columns.matrix[:, -1:])

    def step(self, shift: complex, x: Array) -> None:
        """Add ``x = (shift E − A)⁻¹ next_rhs()``, overwriting it."""
        start, parts = self.size, real_parts(x)
        for j in range(parts.shape[1]):
            self._add(parts[:, j : j + 1])
        shift = self._model.actual_shift(shift)
        # A x = shift E x − E v, in real and imaginary parts.
        rotation = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
        new = slice(start, self.size)
        self._H[:, new] = self._K[:, new] @ rotation[: parts.shape[1], : parts.shape[1]]
        self._H[start, start] -= 1
        self._steps.append(shift)

    def _add(self, x: Array) -> None:
        # Drifting off a constraint does no harm here: the left eigenvectors do not see it.
        column, before = self._K[: self.size + 2, self.size], np.linalg.norm(x)
        column[:-1] = self.columns.subtract(x)[:, 0]
        column[:-1] += self.columns.subtract(x)[:, 0]
        column[-1] = np.linalg.norm(x)
        self.invariant |= column[-1] <= _BREAKDOWN * before
        x *= 1 / (column[-1] or 1.0)
        self.columns.append(x)
        self.size += 1

    def ritz_modes(self) -> tuple[Modes, Array]:
        """Return the approximate modes, and the residuals of their unit vectors."""
        K, H = self._K[: self.size + 1, : self.size], self._H[: self.size + 1, : self.size]
        centre = self._steps[0].real
        try:
            inverses, vectors = np.linalg.eig(np.linalg.solve(centre * K[:-1] - H[:-1], K[:-1]))
        except np.linalg.LinAlgError:
            inverses, vectors = la.eig(K[:-1], centre * K[:-1] - H[:-1])
        finite = np.isfinite(inverses) & (inverses != 0)
        values, vectors = centre - 1 / inverses[finite].astype(complex), vectors[:, finite]
        residuals = abs(H[-1] @ vectors - values * (K[-1] @ vectors))
        residuals += _NOISE * np.linalg.norm(abs(H) @ abs(vectors), axis=0)
        weights, V = K @ vectors, self.columns.matrix
        lengths = np.linalg.norm(weights, axis=0)

        def states(indices: Array) -> Array:
            chosen = weights[:, indices] / lengths[indices]
            return combine(V, chosen.real) + 1j * combine(V, chosen.imag)

        return Modes(values, states), residuals / lengths

    def growth(self, points: Array) -> Array:
        """Return ``‖φ‖`` at each point, by replaying the steps on scalars."""
        phi = np.ones((self.size + 1, len(points)), dtype=complex)
        j = 0
        with np.errstate(all="ignore"):
            for shift in self._steps:
                one, other = phi[j] / (shift - points), phi[j] / (shift.conjugate() - points)
                for part in [(one + other) / 2, (one - other) / 2j] if shift.imag else [one]:
                    phi[j + 1] = (part - self._K[: j + 1, j] @ phi[: j + 1]) / self._K[j + 1, j]
                    j += 1
            return np.asarray(np.nan_to_num(np.linalg.norm(phi, axis=0), nan=np.inf))
