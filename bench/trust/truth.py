"""What is true of a loop, by Nyquist's criterion on a transfer function in closed form."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array

Response = Callable[[Array], Array]

# The contour runs this share of a typical decay rate to the left of the axis, so that a pole on
# the axis counts as not stable.
_ASIDE = 1e-11
# Between two samples the return difference may change by this share.
_STEP = 0.5
_MOST_HALVINGS, _MOST_SAMPLES = 60, 300_000


class Unjudgeable(Exception):
    """The rounding error of the twin itself hides how the return difference turns."""


class Twin:
    """All the poles of a real model, and its response with the shape (points, outputs, inputs).

    ``growing`` are the poles of G to the right of the axis, and ``rate`` is a typical frequency.
    """

    def __init__(self, poles: Array, response: Response, growing: Array, rate: float) -> None:
        self.poles, self.response, self.growing, self.rate = poles, response, growing, rate
        self.edge = -_ASIDE * min(rate, float(np.median(abs(poles.real))))

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        top = 1e9 * max(abs(self.poles).max(), self.rate)
        decades = np.log10(top / -self.edge)
        grid = np.r_[0, np.geomspace(-self.edge / 100, top, int(20 * decades))]
        grid = np.union1d(grid, _across_resonances(self.poles, self.edge))
        return grid, self.response(self.edge + 1j * grid)


def _across_resonances(poles: Array, edge: float) -> Array:
    sharp = poles[poles.imag > 3 * abs(poles.real)]
    widths = abs(sharp.real - edge)
    return abs(sharp.imag[:, None] + widths[:, None] * np.array([-3, -1, -0.3, 0.3, 1, 3])).ravel()


def dense_response(A: Array, B: Array, C: Array) -> tuple[Array, Response]:
    """Return the poles and the response of a small model, by substitution in its Schur form."""
    if not len(A):
        return np.empty(0, complex), lambda points: np.zeros((len(points), len(C), B.shape[1]))
    A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
    T, Z = la.schur(A, output="complex")
    into, out = Z.conj().T @ (B / scale[:, None]), C * scale @ Z

    def response(points: Array) -> Array:
        X = np.zeros((len(T), len(points), B.shape[1]), complex)
        for j in reversed(range(len(T))):
            pushes = into[j] + np.tensordot(T[j, j + 1 :], X[j + 1 :], 1)
            X[j] = pushes / (points - T[j, j])[:, None]
        return np.tensordot(out, X, 1).swapaxes(0, 1)

    return T.diagonal(), response


class Loop:
    """A twin under ``u = K y``."""

    def __init__(self, twin: Twin, K: StateSpace) -> None:
        poles, response = dense_response(K.A, K.B, K.C)
        self._twin, self._controller = twin, lambda points: response(points) + K.D
        self._open = np.count_nonzero(np.r_[twin.poles, poles].real > twin.edge)
        grid, G = twin.samples
        gains = self._controller(twin.edge + 1j * grid) @ G
        self._grid, self._gains = self._with(grid, gains, _across_resonances(poles, twin.edge))

    def _with(self, grid: Array, gains: Array, more: Array) -> tuple[Array, Array]:
        if not more.size:
            return grid, gains
        points = self._twin.edge + 1j * more
        grid = np.r_[grid, more]
        gains = np.concatenate([gains, self._controller(points) @ self._twin.response(points)])
        order = np.argsort(grid)
        return grid[order], gains[order]

    @property
    def peak(self) -> float:
        """The largest gain of the open loop, away from any integrator."""
        gains = self._gains[self._grid > self._twin.rate / 30]
        return float(np.linalg.norm(gains, axis=(1, 2)).max())

    def is_stable(self, gain: float = 1.0, phase: float = 0.0, delay: float = 0.0) -> bool:
        """The phase is in radians. It turns K at positive and negative frequencies alike."""
        halves = [self._half(gain * np.exp(1j * turn), delay) for turn in {phase, -phase}]
        turns = sum(halves) * (2 / len(halves)) / (2 * np.pi)
        return self._open == round(turns)

    def _half(self, factor: complex, delay: float) -> float:
        """Return how far ``det(I − K G)`` turns along the upper half of the contour."""
        grid, gains = self._grid, self._gains
        for _ in range(_MOST_HALVINGS):
            factors = factor * np.exp(-1j * delay * grid)
            differences = np.eye(gains.shape[1]) - factors[:, None, None] * gains
            steps = np.linalg.solve(differences[:-1], np.diff(differences, axis=0))
            coarse = np.flatnonzero(np.linalg.norm(steps, axis=(1, 2)) > _STEP)
            if not coarse.size:
                break
            if len(grid) > _MOST_SAMPLES:
                raise Unjudgeable
            grid, gains = self._with(grid, gains, (grid[coarse] + grid[coarse + 1]) / 2)
        values = np.linalg.det(differences)
        return float(np.angle(values[1:] / values[:-1]).sum())

    def limits(self, gains: Array, most: int = 2) -> list[float]:
        """Return the first few factors at which stability changes, between those given."""
        found: list[float] = []
        before = self.is_stable(gains[0])
        for low, high in pairwise(gains):
            if self.is_stable(high) == before:
                continue
            while high > 1.002 * low:
                middle = np.sqrt(low * high)
                low, high = (middle, high) if self.is_stable(middle) == before else (low, middle)
            found.append(float(high))
            before = not before
            if not before or len(found) == most:
                break
        return found
