"""The true H2-gap to a model whose modes are known, computed without any of largegap's code.

The Kalman gain F comes from the matrix sign function of the Hamiltonian. The coprime factors are
then ``M = (I + C (sI − A)⁻¹ F)⁻¹`` and ``N = M G``, and the gap is an integral along the imaginary
axis.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array

_MOST_NEWTON_STEPS = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def riccati(A: Array, B: Array, C: Array) -> Array:
    """Return the stabilizing solution of ``A P + P Aᵀ − P CᵀC P + B Bᵀ = 0``."""
    n = len(A)
    sign = np.block([[A.T, -C.T @ C], [-B @ B.T, -A]])
    for _ in range(_MOST_NEWTON_STEPS):
        inverse = np.linalg.inv(sign)
        scale = np.sqrt(la.norm(inverse) / la.norm(sign))
        following = (scale * sign + inverse / scale) / 2
        change = la.norm(following - sign) / la.norm(following)
        sign = following
        if change < 1e-9:  # Convergence is quadratic, so this step has reached rounding error.
            break
    projector = sign + np.eye(2 * n)
    Q, R = np.linalg.qr(projector[:, n:])
    P = -la.solve_triangular(R, Q.T @ projector[:, :n])
    return (P + P.T) / 2


def modes(model: StateSpace) -> StateSpace:
    """Return the same model with a complex diagonal A, which is given as a vector."""
    poles, vectors = la.eig(model.A)
    return StateSpace(poles, np.linalg.solve(vectors, model.B), model.C @ vectors, model.D)


def modal_response(modal: StateSpace, points: Array) -> Array:
    """Return the response of a model in modal form, with the shape (points, outputs, inputs)."""
    poles, B, C, D = modal
    residues = (C.T[:, :, None] * B[:, None, :]).reshape(len(poles), -1)
    batches = np.array_split(points, 1 + len(points) // 1000)
    sums = np.vstack([1 / (batch[:, None] - poles) @ residues for batch in batches])
    return sums.reshape(len(points), len(C), B.shape[1]) + D


def quadrature(poles: Array) -> tuple[Array, Array]:
    """Return frequencies and weights that integrate a squared response with these stable poles.

    The weights include the factor 1 / π, so that the weighted sum is a squared H2 norm.
    """
    low, high = abs(poles).min() / 1e3, abs(poles).max() * 1e6
    edges = [np.geomspace(low, high, int(8 * np.log10(high / low))), [0.0]]
    for pole in poles[poles.imag > abs(poles.real)]:
        offsets = abs(pole.real) * 3.0 ** np.arange(-1, np.log(pole.imag / abs(pole.real)) / 1.1)
        edges += [pole.imag - offsets[offsets < pole.imag], pole.imag + offsets]
    edges = np.unique(np.concatenate(edges))
    halves = np.diff(edges)[:, None] / 2
    frequencies = edges[:-1, None] + halves * (1 + _NODES)
    return frequencies.ravel(), (halves * _WEIGHTS).ravel() / np.pi


class TrueGaps:
    """The gaps from one strictly proper model, which must be given in well-scaled states."""

    def __init__(self, model: StateSpace) -> None:
        self.model = model
        self._filter = riccati(*model[:3])
        self._factors = _coprime_factors(model, self._filter)

    def to(self, reduced: StateSpace) -> float:
        """Return the H2-gap to a small model."""
        scale = la.matrix_balance(reduced.A, permute=False, separate=True)[1][0]
        reduced = reduced.scaled(scale)
        reduced = reduced.scaled(
            np.full(len(scale), la.norm(reduced.B) / la.norm(reduced.C)) ** 0.5
        )
        factors = _coprime_factors(reduced, riccati(*reduced[:3]))
        frequencies, weights = quadrature(np.r_[self._factors.A, factors.A])
        own, other = (modal_response(each, 1j * frequencies) for each in (self._factors, factors))
        return float(np.sqrt(weights @ (abs(own - other) ** 2).sum(axis=(1, 2))))

    @cached_property
    def _control(self) -> Array:
        A, B, C, _ = self.model
        return riccati(A.T, C.T, B.T)

    def lqg_balanced_truncation(self, order: int) -> StateSpace:
        """Return the textbook LQG-BT model, from both Riccati equations."""
        R, L = (_factor(X) for X in (self._filter, self._control))
        left, values, right = la.svd(L.T @ R)
        scale = values[:order] ** -0.5
        return self.model.project(R @ right[:order].T * scale, L @ left[:, :order] * scale)


def _factor(gramian: Array) -> Array:
    squares, axes = la.eigh(gramian)
    return axes * np.sqrt(np.maximum(squares, 0))


def _coprime_factors(model: StateSpace, P: Array) -> StateSpace:
    """Return ``[M, N] − [I, 0]`` in modal form."""
    A, B, C, _ = model
    F = P @ C.T
    return modes(StateSpace(A - F @ C, np.hstack([-F, B]), C, np.zeros(())))
