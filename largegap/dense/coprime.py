"""Normalized left-coprime factors ``G_F = [M, N]``, with ``G = M⁻¹ N``.

With ``R = I + D Dᵀ`` and the Kalman gain F,

    G_F = R^(−1/2) ([I, D] + C (sI − A + F C)⁻¹ [−F, B − F D]).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.riccati import solve_filter
from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array


class CoprimeFactorization(NamedTuple):
    """The normalized left-coprime factors of a model, and the states in which they were computed.

    ``factors`` realizes ``[M, N]`` in the states of ``model.project(V, W)``. ``V`` and ``W`` are
    square, with ``Wᵀ V = I``.
    """

    factors: StateSpace
    V: Array
    W: Array

    @property
    def numerator(self) -> StateSpace:
        """The coprime factor N of ``G = M⁻¹ N``, in the model's own states."""
        A, B, C, D = self.factors.project(self.W.T, self.V.T)
        return StateSpace(A, B[:, len(C) :], C, D[:, len(C) :])


def inverse_root(D: Array) -> Array:
    """Return ``(I + D Dᵀ)^(−1/2)``.

    This factor normalizes the coprime factors of a model with the feedthrough D.
    """
    if not D.any():
        return np.eye(len(D))
    U, singular_values, _ = la.svd(D)
    singular_values = np.pad(singular_values, (0, len(D) - len(singular_values)))
    return np.asarray(U / np.hypot(1, singular_values) @ U.T)


def without_feedthrough(model: StateSpace) -> StateSpace:
    """Return the model with ``D = 0`` that has the same control and filter Riccati equations.

    They are the equations of normalized coprime factors, whose solver need then not handle D.
    """
    A, B, C, D = model
    if not D.any():
        return model
    left = inverse_root(D)
    return StateSpace(A - B @ D.T @ left @ left @ C, B @ inverse_root(D.T), left @ C, 0 * D)


def factorize(model: StateSpace) -> CoprimeFactorization:
    """Return the normalized left-coprime factors ``[M, N]``, from the filter Riccati equation."""
    P, V, W = solve_filter(without_feedthrough(model))
    A, B, C, D = model.project(V, W)
    root = inverse_root(D)
    F = (P @ C.T + B @ D.T) @ root @ root
    factors = StateSpace(
        A - F @ C, np.hstack([-F, B - F @ D]), root @ C, np.hstack([root, root @ D])
    )
    return CoprimeFactorization(factors, V, W)


def quotient(factors: StateSpace) -> StateSpace:
    """Return the model ``G = M⁻¹ N``, in the same states as its coprime factors ``[M, N]``.

    This turns reduced or modified factors back into a model.
    """
    p = len(factors.C)
    F = -factors.B[:, :p]
    C = la.solve(factors.D[:, :p], factors.C)
    D = la.solve(factors.D[:, :p], factors.D[:, p:])
    return StateSpace(factors.A + F @ C, factors.B[:, p:] + F @ D, C, D)


def numerator(model: StateSpace) -> StateSpace:
    """Return the coprime factor N of ``G = M⁻¹ N``, in the model's own states.

    gap-IRKA interpolates at the mirror images of its poles [Breiten2019].
    """
    return factorize(model).numerator
