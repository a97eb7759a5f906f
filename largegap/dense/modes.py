"""Taking modes out of a model: hidden ones, and chosen ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from largegap.dense.statespace import EPS, StateSpace, Triangular
from largegap.solvers.interface import Array

# Rounding splits a double pole on the imaginary axis by about this share of the norm of A.
_SPLIT = 1e-7
# A coupling counts as zero below the rounding error of the mode's eigenvector, within these limits.
_LEAST_COUPLING, _MOST_COUPLING = 1e-12, 1e-8


class Part(NamedTuple):
    """``model`` is the projection of a larger model onto V along W."""

    model: StateSpace
    V: Array
    W: Array


def axis_margin(poles: Array) -> Array:
    """Return how far rounding may have moved each pole off the imaginary axis."""
    return np.asarray(1e-10 * abs(poles) + 100 * EPS * abs(poles).max(initial=0))


def on_axis(poles: Array) -> Array:
    return np.asarray(abs(poles.real) <= axis_margin(poles))


def not_stable(poles: Array) -> Array:
    """Return the poles on or to the right of the imaginary axis, rightmost first."""
    chosen = poles[poles.real >= -axis_margin(poles)]
    return np.asarray(chosen[np.lexsort((-chosen.imag, -chosen.real.astype(np.float32)))])


def split(model: StateSpace, first: Callable[[complex], bool]) -> tuple[Part, Part]:
    """Return G as a sum of two models, the first of which has the chosen poles."""
    T, Z, count = la.schur(model.A, sort=lambda real, imag: first(complex(real, imag)))
    head, tail = Z[:, :count], Z[:, count:]
    X = np.zeros((count, model.order - count))
    if X.size:
        X, scale, _ = dtrsyl(T[:count, :count], T[count:, count:], -T[:count, count:], isgn=-1)
        X /= scale
    bases = (head, head - tail @ X.T), (tail + head @ X, tail)
    one, other = (Part(model.project(V, W), V, W) for V, W in bases)
    return one, other


def without_hidden_modes(model: StateSpace) -> Part:
    """Remove the modes that are not stable, and are unobservable or uncontrollable.

    They are no part of G, but would stop a Riccati equation from having a solution.
    """
    V = _observable_states(model)
    V = V @ _observable_states(model.project(V, V).dual())
    return Part(model.project(V, V), V, V)


def _observable_states(model: StateSpace) -> Array:
    """Return orthonormal columns that leave out such modes, by the Hautus test."""
    if not model.C.any():
        return np.zeros((model.order, 0))
    size = la.norm(model.A, 1) or 1.0
    T, Z, count = la.schur(model.A, sort=lambda real, _: real > -_SPLIT * size)
    head, A, C = Z[:, :count], T[:count, :count], model.C @ Z[:, :count] / la.norm(model.C, 2)
    while len(A) and (hidden := _hidden_direction(A, C, size)) is not None:
        rest = la.svd(hidden)[0][:, hidden.shape[1] :]
        head, A, C = head @ rest, rest.T @ A @ rest, C @ rest
    return np.eye(model.order) if len(A) == count else np.hstack([head, Z[:, count:]])


def _hidden_direction(A: Array, C: Array, size: float) -> Array | None:
    poles = la.eigvals(A)
    for pole in np.r_[0, poles[poles.imag >= 0]]:
        scale = max(abs(pole), _SPLIT * size * 10)
        shifted = A - (pole if pole.imag else pole.real) * np.eye(len(A))
        _, values, vectors = la.svd(np.vstack([shifted / scale, C]), full_matrices=False)
        if values[-1] < np.clip(50 * EPS * size / scale, _LEAST_COUPLING, _MOST_COUPLING):
            x = vectors[-1]
            return np.column_stack([x.real, x.imag]) if pole.imag else x[:, None]
    return None


def couplings(form: Triangular, index: int) -> tuple[float, float]:
    """Return how much of B and of C falls on the unit eigenvectors of one pole."""
    unit = np.zeros(len(form.poles), complex)
    unit[index] = 1
    left, right = (form.solve(form.poles[index], unit, transpose) for transpose in (True, False))
    return (
        float(la.norm(left @ form.B) / la.norm(left) / la.norm(form.B)),
        float(la.norm(form.C @ right) / la.norm(right) / la.norm(form.C)),
    )
