"""What is true of a loop, by Nyquist's criterion on a transfer function in closed form."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.dense.weights import series
from largegap.solvers.interface import Array

Response = Callable[[Array], Array]

# The contour runs this share of a typical decay rate to the left of the axis, so that a pole on
# the axis counts as not stable.
_ASIDE = 1e-11
# Between two samples the return difference may change by this share.
_STEP = 0.5
_MOST_HALVINGS, _MOST_SAMPLES = 60, 300_000
# In a small twin: the rate of decay that counts as none, and the parts of a delay.
_MARGINAL, _ALL_PASSES = 1e-10, 16


class Unjudgeable(Exception):
    """The rounding error of the twin itself hides how the return difference turns."""


class Twin:
    """All the poles of a real model, and its response with the shape (points, outputs, inputs).

    ``growing`` are the poles of G to the right of the axis, and ``rate`` is a typical frequency.
    ``marginal`` is how many G has on the axis, if that is known.
    """

    marginal: int | None = None
    residues: Array | None = None  # Of each pole, if G is their sum.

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


def in_samples(twin: Twin, step: float, late: int) -> Twin:
    """Return a sum of modes under a hold and whole steps of delay, in the plane of Tustin's w."""
    assert twin.residues is not None
    poles, residues, rate = twin.poles, twin.residues, 2 / step
    moves = np.expm1(poles * step)
    terms = residues.reshape(len(poles), -1) * (moves / poles)[:, None]

    def response(points: Array) -> Array:
        changes = 2 * points / (rate - points)  # That is z − 1.
        batches = np.array_split(changes, 1 + len(points) // 100)
        sums = np.vstack([1 / (batch[:, None] - moves) @ terms for batch in batches])
        return (sums / (1 + changes[:, None]) ** late).reshape(-1, *residues.shape[1:])

    images = rate * moves / (2 + moves)
    return Twin(images, response, images[images.real > 0], min(twin.rate, rate))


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
            steps = _relative_steps(differences)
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


class SmallTwin(Twin):
    """A minimal model of a few states. No contour passes a chain of integrators accurately."""

    def __init__(self, model: StateSpace, poles: Array, rate: float) -> None:
        super().__init__(poles, dense_response(*model[:3])[1], poles[poles.real > 0], rate)
        self.model, self.marginal = model, int(np.count_nonzero(poles.real == 0))


class SmallLoop(Loop):
    """A small twin under ``u = K y``, judged by its eigenvalues."""

    def __init__(self, twin: SmallTwin, K: StateSpace) -> None:
        super().__init__(twin, K)
        self._open_loop = series(K, twin.model)

    @property
    def peak(self) -> float:
        """Its true peaks are infinite, so this is taken off the axis."""
        point = np.array([(1 + 1j) * self._twin.rate / 3])
        return float(la.norm(self._controller(point)[0] @ self._twin.response(point)[0]))

    def is_stable(self, gain: float = 1.0, phase: float = 0.0, delay: float = 0.0) -> bool:
        loop = self._open_loop
        if delay:  # Short all-passes in a row, each a Padé approximant of second order.
            rate, each = _ALL_PASSES / delay, np.eye(len(loop.D))
            parts = rate * np.array([[0, 1], [-12, -6]]), [[0], [rate]], [[0, -12]], [[1]]
            loop = series(loop, *[StateSpace(*(np.kron(each, X) for X in parts))] * _ALL_PASSES)
        A = loop.A + gain * np.exp(1j * phase) * loop.B @ loop.C
        return bool(la.eigvals(A).real.max() < -_MARGINAL * self._twin.rate)


def loop_of(twin: Twin, K: StateSpace) -> Loop:
    return SmallLoop(twin, K) if isinstance(twin, SmallTwin) else Loop(twin, K)


def _relative_steps(differences: Array) -> Array:
    try:
        return np.linalg.solve(differences[:-1], np.diff(differences, axis=0))
    except np.linalg.LinAlgError as error:  # The gain is so high that the identity is lost.
        raise Unjudgeable from error
