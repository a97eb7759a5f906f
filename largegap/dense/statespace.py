"""Small state-space models, and their complex Schur form, in which shifted solves are cheap."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import ztrsm, ztrsv
from scipy.linalg.lapack import dgebal, ztrtri

from largegap.dense.precision import EPS
from largegap.solvers.interface import Array
from largegap.solvers.threads import in_parallel

# Beyond this many points it pays to diagonalize A, after which a response costs O(n) at each.
_MANY_POINTS = 60
# With a point for every so many states, a joint back substitution beats a solve at each.
_STATES_PER_POINT = 8
# That substitution works on at most this many entries at a time.
_MOST_ENTRIES = 2_000_000
# The back substitution solves for this many rows between matrix products.
_ROWS_PER_BLOCK = 48
# A diagonalization is used only if its reciprocal condition is above about this.
_MIN_RECIPROCAL_CONDITION = 0.01


class StateSpace(NamedTuple):
    """A small model ``x' = A x + B u``, ``y = C x + D u``, with four dense arrays as its fields.

    Its transfer function is ``G(s) = C (sI − A)⁻¹ B + D``.
    """

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def project(self, V: Array, W: Array) -> "StateSpace":
        """Return the projection ``(Wᵀ A V, Wᵀ B, C V, D)``, for bases with ``Wᵀ V = I``."""
        return StateSpace(W.T @ self.A @ V, W.T @ self.B, self.C @ V, self.D)

    def select(self, states: Array | slice) -> "StateSpace":
        """Return the model truncated to the given states."""
        return StateSpace(self.A[states][:, states], self.B[states], self.C[:, states], self.D)

    def scaled(self, scale: Array) -> "StateSpace":
        """Return the same model in the states ``x / scale``."""
        column = scale[:, None]
        return StateSpace(self.A * scale / column, self.B / column, self.C * scale, self.D)

    def dual(self) -> "StateSpace":
        """Return the dual model, whose transfer function is ``G(s)ᵀ``."""
        return StateSpace(self.A.T, self.C.T, self.B.T, self.D.T)

    def plus(self, other: "StateSpace") -> "StateSpace":
        """Return the sum of the two transfer functions, with this model's states first."""
        return StateSpace(
            la.block_diag(self.A, other.A),
            np.vstack([self.B, other.B]),
            np.hstack([self.C, other.C]),
            self.D + other.D,
        )

    def minus(self, other: "StateSpace") -> "StateSpace":
        """Return the difference of the two transfer functions, with this model's states first."""
        return self.plus(other._replace(C=-other.C, D=-other.D))


def balancing(matrix: Array) -> Array:
    """Return powers of two s that give ``matrix * s / s[:, None]`` like row and column norms.

    This is LAPACK's diagonal balancing, without permutations. It makes the computed eigenvalues of
    a badly scaled matrix more accurate.
    """
    return np.asarray(dgebal(abs(matrix), scale=1, permute=0)[3])


def state_scales(model: StateSpace) -> Array:
    """Return a scaling of the states, in powers of two, that balances A and makes ``‖B‖ ≈ ‖C‖``.

    It is the cheap first step in scaling a small model, so that its Schur form keeps its digits.
    """
    scale = balancing(model.A)
    return np.asarray(scale * port_balance(model.scaled(scale)))


def port_balance(model: StateSpace) -> float:
    """Return the power of two by which to scale all the states, to make B as large as C.

    Sizes are Frobenius norms. G is unchanged, but neither matrix is then lost in the rounding error
    of the other.
    """
    norm_B = la.norm(np.ravel(model.B))
    norm_C = la.norm(np.ravel(model.C))
    return 2.0 ** np.round((np.log2(norm_B) - np.log2(norm_C)) / 2) if norm_B and norm_C else 1.0


def _complex_schur(A: Array) -> tuple[Array, Array]:
    """Return T and Z of the complex Schur form ``A = Z T Zᴴ`` of a real matrix.

    All 2 × 2 blocks of the real Schur form are rotated at once, where SciPy's ``rsf2csf`` loops
    over them. Real poles stay exactly real, and complex ones exactly conjugate.
    """
    T, Z = (np.asfortranarray(X, complex) for X in la.schur(A))
    j = np.flatnonzero(T.diagonal(-1))
    # A block [[a, b], [c, a]] has the pole a + iω, with the eigenvector [b, iω].
    a, b = T[j, j].real, T[j, j + 1].real
    omega = np.sqrt(abs(b)) * np.sqrt(abs(T[j + 1, j]))
    cosine, sine = np.array([b, 1j * omega]) / np.hypot(b, omega)
    # Rotate the columns of Z and of T, and then the rows of T.
    for X, s in (Z, sine), (T, sine), (T.T, -sine):
        first, second = X[:, j], X[:, j + 1]
        X[:, j] = cosine * first + s * second
        X[:, j + 1] = s * first + cosine * second
    T[j, j] = a + 1j * omega
    T[j + 1, j + 1] = a - 1j * omega
    T[j + 1, j] = 0
    return T, Z


class SchurForm:
    """A small model in complex Schur form ``A = Z T Zᴴ``, where a shifted solve costs O(n²).

    ``model`` is the original. ``B`` and ``C`` are its input and output matrices in the Schur basis.
    ``poles`` are the diagonal of T, unless :meth:`with_poles` has replaced them.
    """

    def __init__(self, model: StateSpace, known: tuple[Array, Array] | None = None) -> None:
        """Compute the Schur form of A once, for all later shifted solves and responses.

        That form is ``A = Z T Zᴴ``, with T complex and upper triangular. The attributes B and C are
        the model's in the basis Z. T and Z can be given, if they are ``known``.
        """
        self.model = model
        self.T, self.Z = known or _complex_schur(model.A)
        self.B = (model.B.T @ self.Z).conj().T
        self.C = model.C @ self.Z
        self.poles: Array = self.T.diagonal().copy()
        # The work array for ``shift I − T``, whose diagonal each solve overwrites.
        self._shifted = np.asfortranarray(-self.T)

    def minus(self, other: "SchurForm") -> "SchurForm":
        """Return the Schur form of the difference of two models, from the forms of both."""
        T, Z = la.block_diag(self.T, other.T), la.block_diag(self.Z, other.Z)
        return SchurForm(self.model.minus(other.model), (np.asfortranarray(T), Z))

    def with_ports(self, inputs: Array, outputs: Array) -> "SchurForm":
        """Return the Schur form of ``diag(outputs) G diag(inputs)``, with the same T and Z.

        This rescales the ports without a new Schur decomposition.
        """
        A, B, C, D = self.model
        other = copy(self)
        other.model = StateSpace(A, B * inputs, outputs[:, None] * C, outputs[:, None] * D * inputs)
        other.B = self.B * inputs
        other.C = outputs[:, None] * self.C
        return other

    def with_poles(self, poles: Array) -> "SchurForm":
        """Return a copy that lists these poles, such as ones freed of rounding. T is unchanged.

        Frequency grids and time scales are read from that list, and should not take the eigenvalues
        into which rounding has split a multiple integrator for slow poles.
        """
        other = copy(self)
        other.poles = poles
        return other

    def dual(self) -> "SchurForm":
        """Return the Schur form of the dual model, by transposing T and reversing the states."""
        other = copy(self)
        other.model = self.model.dual()
        other.poles = self.poles[::-1]
        other.T = np.asfortranarray(self.T.T[::-1, ::-1])
        other.Z = self.Z.conj()[:, ::-1]
        other.B = self.C.T[::-1]
        other.C = self.B.T[:, ::-1]
        other._shifted = -other.T
        vars(other).pop("_diagonalization", None)  # The cached one belongs to the old T.
        return other

    def solve(self, shift: complex, rhs: Array, transpose: bool = False) -> Array:
        """Return ``(shift I − T)⁻¹ rhs`` for the triangular Schur factor T, or the same with Tᵀ.

        A shift that is exactly a pole is moved by rounding error, so that the result is a huge
        multiple of that pole's eigenvector.
        """
        diagonal = np.einsum("ii->i", self._shifted)  # This view is writable.
        np.subtract(shift, self.T.diagonal(), out=diagonal)
        if not diagonal.all():
            rate = abs(shift) if shift else abs(self.poles).max()
            diagonal += EPS * (rate or 1.0)
        if rhs.ndim == 1:
            return np.asarray(ztrsv(self._shifted, rhs, trans=int(transpose)))
        return np.asarray(ztrsm(1.0, self._shifted, rhs, trans_a=int(transpose)))

    @cached_property
    def _diagonalization(self) -> tuple[Array, Array] | None:
        """The eigenvectors of T and their inverse, or None if they would cost over two digits.

        With them, a shifted solve at each of many points is only a division. The result is also
        None if the eigenvalues do not come out in the order of T's diagonal. T is the triangular
        Schur factor of A.
        """
        poles, X = la.eig(self.T, check_finite=False)
        if not np.array_equal(poles, self.T.diagonal()):
            return None
        if abs(X.diagonal()).min() < _MIN_RECIPROCAL_CONDITION:
            return None
        inverse = ztrtri(X)[0]
        return (X, inverse) if abs(inverse).max() < 1 / _MIN_RECIPROCAL_CONDITION else None

    def solve_each(self, shifts: Array, rhs: Array, transpose: bool = False) -> Array:
        """Return the rows ``(shifts[j] I − T)⁻¹ rhs[j]``, or the same with Tᵀ.

        All are solved at once in the eigenvector basis, if that is well conditioned and no shift is
        a pole. T is the triangular Schur factor of the small model's A.
        """
        distances = shifts[:, None] - self.T.diagonal()
        if self._diagonalization and distances.all():
            X, inverse = self._diagonalization
            to_modes, from_modes = (X, inverse) if transpose else (inverse.T, X.T)
            return np.asarray((rhs @ to_modes / distances) @ from_modes)
        return np.array([self.solve(s, b, transpose) for s, b in zip(shifts, rhs, strict=True)])

    def values(self, points: Array) -> Array:
        """Return ``G(s)`` at each point, with its feedthrough."""
        return np.asarray(self.response(points) + self.model.D)

    def response(self, points: Array) -> Array:
        """Return ``G(s) − D`` at each point, with shape (points, outputs, inputs).

        For many points the eigenvector basis is used, if it is well conditioned and no point is a
        pole.
        """
        if len(points) > _MANY_POINTS and self._diagonalization:
            X, inverse = self._diagonalization
            distances = points[:, None] - self.T.diagonal()
            if distances.all():
                residues = (self.C @ X).T[:, :, None] * (inverse @ self.B)[:, None]
                return np.tensordot(1 / distances, residues, 1)
        if len(self.C) < self.B.shape[1]:  # Solve on the side that has fewer ports.
            dual = self.dual()
            return np.concatenate([dual.C @ X for X in dual.states(points)]).swapaxes(1, 2)
        return np.concatenate([self.C @ X for X in self.states(points)])

    def states(self, points: Array) -> Iterator[Array]:
        """Yield ``(sI − T)⁻¹ B`` at the points s, in stacks of shape (points, states, inputs).

        Many points go through one back substitution together, since only the diagonal differs.
        """
        order, inputs = self.B.shape
        if len(points) * _STATES_PER_POINT < order or not order:
            yield np.reshape([self.solve(s, self.B) for s in points], (len(points), order, inputs))
            return
        for part in np.array_split(points, 1 + len(points) * self.B.size // _MOST_ENTRIES):
            if not (part - self.T.diagonal()[:, None]).all():
                yield np.array([self.solve(s, self.B) for s in part])
            elif len(part) * self.B.size < _MOST_ENTRIES // 10:
                yield self._states_together(part)
            else:  # There is enough work for two threads.
                yield from in_parallel(self._states_together, np.array_split(part, 2))

    def _states_together(self, points: Array) -> Array:
        """Return ``(sI − T)⁻¹ B`` at points s that are no poles, by one back substitution.

        It goes up through T in blocks of rows. The rows that are already solved enter a block by
        one matrix product for all the points.
        """
        T, (order, inputs) = self.T, self.B.shape
        reciprocals = 1 / (points - T.diagonal()[:, None])
        X = np.empty((order, len(points), inputs), complex)
        rows = X.reshape(order, -1)
        for end in range(order, 0, -_ROWS_PER_BLOCK):
            start = max(0, end - _ROWS_PER_BLOCK)
            np.matmul(T[start:end, end:], rows[end:], out=rows[start:end])
            X[start:end] += self.B[start:end, None]
            for i in reversed(range(start, end)):
                rows[i] += T[i, i + 1 : end] @ rows[i + 1 : end]
                X[i] *= reciprocals[i, :, None]
        return X.swapaxes(0, 1)
