"""Anderson mixing of reduced models, for sweeps that creep, cycle or diverge."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array

# Plain sweeps choose the fixed point; mixing takes over once they move the shifts this little.
_NEAR = 3e-2
# Sweeps without a new smallest change that count as a cycle.
_PATIENCE = 10
_MEMORY = 8
# The coordinates are renewed when the basis has turned this far from them (a cosine).
_ALIGNED = 0.3
_LEAST_STEP = 0.125
# The longest push away from a saddle, in plain steps.
_ESCAPE = 2.0


class Mixer:
    """Choose the model whose poles steer the next sweep, from the last few sweeps.

    Models can be mixed only in common coordinates, which ``align`` provides. Mixing them, and not
    their poles, is smooth where two real poles meet and become a pair.
    """

    def __init__(self) -> None:
        self._anchor: Array | None = None
        self._inputs: list[Array] = []
        self._residuals: list[Array] = []
        self._last: Array | None = None
        self._weights: Array | None = None
        self._best, self._stalled = math.inf, 0
        self._mixing = False
        self._step = 1.0

    @property
    def hopeless(self) -> bool:
        """Whether even the shortest steps have stalled."""
        return self._step < _LEAST_STEP

    def align(self, V: Array, dot: Callable[[Array, Array], Array]) -> Array:
        """Return the basis of the span of V that coincides with the anchor along the anchor."""
        if self._anchor is not None:
            overlap = dot(self._anchor, V)
            if la.svdvals(overlap)[-1] > _ALIGNED:
                return np.asarray(np.linalg.solve(overlap.T, V.T).T)
        self._anchor, self._last, self._weights = V, None, None
        self._forget()
        return V

    def mix(self, model: StateSpace, change: float) -> StateSpace | None:
        """Return a better model to steer by than the one that the last sweep produced, if any."""
        self._watch(change)
        output = np.concatenate([part.ravel() for part in model[:3]])
        if self._weights is None:
            self._weights = _weights(model)
        if self._last is not None:
            self._inputs = [*self._inputs[-_MEMORY:], self._last]
            self._residuals = [*self._residuals[-_MEMORY:], output - self._last]
            if self._mixing:
                output = self._extrapolate(self._weights)
        self._last = output
        if not self._mixing:
            return None
        A, B, C = np.split(output, np.cumsum([model.A.size, model.B.size]))
        return StateSpace(
            A.reshape(model.A.shape), B.reshape(model.B.shape), C.reshape(model.C.shape), model.D
        )

    def _extrapolate(self, weights: Array) -> Array:
        x, f = np.transpose(self._inputs), np.transpose(self._residuals)
        weighted = f * weights[:, None]
        shares = np.linalg.lstsq(np.diff(weighted), weighted[:, -1], rcond=1e-10)[0]
        steps = x + self._step * f
        correction = -np.diff(steps) @ shares
        plain = weighted[:, -1]
        if (weights * (correction + self._step * f[:, -1])) @ plain < 0:
            # The sweeps are leaving a saddle, and mixing would lead back to it. Help them away.
            self._stalled = 0
            correction *= -min(1, _ESCAPE * la.norm(plain) / la.norm(weights * correction))
        return np.asarray(steps[:, -1] + correction)

    def _watch(self, change: float) -> None:
        self._stalled = 0 if change < 0.9 * self._best else self._stalled + 1
        if not self._stalled:
            self._best = change
        if self._stalled >= _PATIENCE * (2 if self._mixing else 1):
            self._step /= 2
            self._best, self._stalled, self._mixing = math.inf, 0, True
            self._forget()
        self._mixing |= change < _NEAR

    def _forget(self) -> None:
        self._inputs, self._residuals = [], []


def _weights(model: StateSpace) -> Array:
    """Weigh each entry against its own row and column, so that slow states count too."""

    def inverse(sizes: Array) -> Array:
        return 1 / np.where(sizes > 0, sizes, np.inf)

    A, B, C, _ = model
    rates = inverse(np.sqrt(np.outer(la.norm(A, axis=1), la.norm(A, axis=0))))
    inputs = np.broadcast_to(inverse(la.norm(B, axis=1))[:, None], B.shape)
    outputs = np.broadcast_to(inverse(la.norm(C, axis=0)), C.shape)
    return np.concatenate([rates.ravel(), 0.1 * inputs.ravel(), 0.1 * outputs.ravel()])
