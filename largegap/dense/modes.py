"""Taking modes out of a model: hidden ones, and chosen ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from largegap.dense.precision import EPS, NOISE, ROOT_EPS
from largegap.dense.statespace import StateSpace, Triangular
from largegap.solvers.interface import Array

# Rounding splits a double pole on the imaginary axis by about this share of the norm of A.
_SPLIT = 1e-7
# A coupling counts as zero below the rounding error of the mode's eigenvector, within these limits.
# The last is for a pole on the axis, which may be lost at no risk of growth.
_LEAST_COUPLING, _MOST_COUPLING, _MOST_MARGINAL_COUPLING = NOISE, ROOT_EPS, EPS ** (1 / 3)
# In a small model, a damping ratio below this cannot be told from none.
LEAST_DAMPING = 1e-10
# Rounding may have changed a matrix by this many times what it did to the poles.
_LUCK = 10.0


class Part(NamedTuple):
    """``model`` is the projection of a larger model onto V along W."""

    model: StateSpace
    V: Array
    W: Array


class Located(NamedTuple):
    """Poles, each with a bound on its error."""

    poles: Array
    errors: Array

    def errors_at(self, values: Array) -> Array:
        return np.asarray(self.errors[abs(values[:, None] - self.poles).argmin(axis=1)])

    def snapped(self, values: Array) -> Array:
        """Put on the axes those values that are within the error of the pole nearest to them."""
        if not values.size:
            return values.astype(complex)
        errors = self.errors_at(values)
        real, imag = (np.where(abs(part) <= errors, 0, part) for part in (values.real, values.imag))
        return np.asarray(real + 1j * imag)

    def not_stable(self, values: Array) -> Array:
        """Return the values on or to the right of the imaginary axis, rightmost first."""
        values = self.snapped(values)
        return rightmost_first(values[values.real >= 0])


def rightmost_first(poles: Array) -> Array:
    return np.asarray(
        poles[
            np.lexsort(
                (-poles.imag, abs(poles.imag).astype(np.float32), -poles.real.astype(np.float32))
            )
        ]
    )


def axis_margin(poles: Array) -> Array:
    """Return how far rounding may have moved each pole off the imaginary axis."""
    return np.asarray(LEAST_DAMPING * abs(poles) + 100 * EPS * abs(poles).max(initial=0))


def on_axis(poles: Array) -> Array:
    return np.asarray(abs(poles.real) <= axis_margin(poles))


def not_stable(poles: Array) -> Array:
    """Return the poles on or to the right of the imaginary axis, rightmost first."""
    return rightmost_first(poles[poles.real >= -axis_margin(poles)])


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


def without_hidden_modes(
    model: StateSpace, located: Located | None = None, size: float | None = None
) -> Part:
    """Remove the modes that are not stable, and are unobservable or uncontrollable.

    They are no part of G, but would stop a Riccati equation from having a solution. ``size`` is the
    rate whose rounding error A has; by default its norm, from which the poles' errors then follow.
    """
    size = size or la.norm(model.A, 1) or 1.0
    located = located or _located(model.A, size)
    V = _observable_states(model, located, size)
    V = V @ _observable_states(model.project(V, V).dual(), located, size)
    return Part(model.project(V, V), V, V)


def _located(A: Array, size: float) -> Located:
    poles, left, right = la.eig(A, left=True)
    cosines = np.maximum(abs((left.conj() * right).sum(axis=0)), 10 * EPS / _SPLIT)
    return Located(poles, 10 * EPS * size / cosines)


def _observable_states(model: StateSpace, located: Located, size: float) -> Array:
    """Return orthonormal columns that leave out such modes, by the Hautus test."""
    if not model.C.any():
        return np.zeros((model.order, 0))
    T, Z, count = la.schur(
        model.A, sort=lambda x, y: located.not_stable(np.array([x + 1j * y])).size
    )
    head, A, C = Z[:, :count], T[:count, :count], model.C @ Z
    size = max(size, abs(A).max(initial=0))
    # Far faster modes may need far larger entries, which say nothing about the slow ones.
    C = C[:, :count] / la.norm(C / np.maximum(1, abs(T.diagonal()) / size), 2)
    while len(A) and (hidden := _hidden_direction(A, C, located, size)) is not None:
        rest = la.svd(hidden)[0][:, hidden.shape[1] :]
        head, A, C = head @ rest, rest.T @ A @ rest, C @ rest
    return np.eye(model.order) if len(A) == count else np.hstack([head, Z[:, count:]])


def _hidden_direction(A: Array, C: Array, located: Located, size: float) -> Array | None:
    snapped = located.snapped(computed := la.eigvals(A))
    poles = np.unique(snapped[snapped.imag >= 0])
    for pole, error in zip(poles, located.errors_at(poles), strict=True):
        # An eigenvector is known to about its pole's error over the distance to the next one.
        distances = abs(located.snapped(located.poles) - pole)
        apart = max(abs(pole), distances[distances > error].min(initial=size))
        if pole.real:
            least = np.clip(50 * EPS * size / abs(pole), _LEAST_COUPLING, _MOST_COUPLING)
        else:
            least = np.clip(error / apart, _LEAST_COUPLING, _MOST_MARGINAL_COUPLING)
        shifted = A - (pole if pole.imag else pole.real) * np.eye(len(A))
        # At a Jordan block the bound is far above what rounding did, and would hide its links.
        moved = _LUCK * (abs(computed[snapped == pole] - pole).max() + EPS * size)
        scale = max(abs(pole), 2 * min(error, moved) / least)
        _, values, vectors = la.svd(np.vstack([shifted / scale, C]), full_matrices=False)
        if values[-1] < least:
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


def eigenvectors(form: Triangular, indices: Array) -> tuple[Array, Array]:
    """Return right and left eigenvectors, for the plain transpose, in the model's own states."""
    units = np.eye(len(form.poles), dtype=complex)
    right, left = (
        np.transpose([form.solve(form.poles[j], units[j], transpose) for j in indices])
        for transpose in (False, True)
    )
    with np.errstate(invalid="ignore"):  # A long chain of equal poles overflows.
        right, left = (np.nan_to_num(X / abs(X).max(axis=0)) for X in (right, left))
    return form.Z @ right, form.Z.conj() @ left
