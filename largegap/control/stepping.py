"""One step in time, for an input that is known at three points of the step."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import StateSpace, state_scales
from largegap.errors import ModelError
from largegap.solvers.interface import Array
from largegap.solvers.tall.space import Space

# Radau IIA of order 5. In the eigenvectors of its matrix, a step is one real and one complex solve.
NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
_POWERS = np.arange(1, 4)
_VANDERMONDE = NODES[:, None] ** (_POWERS - 1)
_RATES, _AXES = np.linalg.eig(_VANDERMONDE @ np.linalg.inv(NODES[:, None] ** _POWERS / _POWERS))
_STAGES = [
    (complex(rate), into, out * (2 if rate.imag else 1))
    for rate, into, out in zip(_RATES, np.linalg.inv(_AXES), _AXES[-1], strict=True)
    if rate.imag >= 0
]
# From the input at the nodes to its value and its two derivatives at the start of a unit step.
_DERIVATIVES = np.diag([1, 1, 2]) @ np.linalg.inv(_VANDERMONDE)

_OVERFLOW = 1e150

Solve = Callable[[complex, Array], Array]
Signal = Callable[[float], Array]


class Stepper(NamedTuple):
    """``advance(x, step, inputs)`` takes a column of inputs for each node. The output is C x."""

    advance: Callable[[Array, float, Array], Array]
    C: Array
    space: Space


def implicit(
    solve: Solve, mass: Callable[[Array], Array], B: Array, C: Array, space: Space
) -> Stepper:
    """Step by shifted solves. This damps any oscillation that is fast beside the step."""

    def advance(x: Array, step: float, inputs: Array) -> Array:
        inertia, x = mass(x), np.zeros_like(x)
        for rate, into, out in _STAGES:
            rhs = rate / step * into.sum() * inertia + (B @ (inputs @ into))[:, None]
            state = solve(rate / step, rhs) if rate.imag else solve(rate.real / step, rhs.real)
            x += (out * state).real
        return x

    return Stepper(advance, C, space)


def exact(model: StateSpace) -> Stepper:
    """Step a small model by its exponential, which is exact for a quadratic input."""
    A, B, C, _ = model.scaled(state_scales(model))
    n, m = B.shape

    @lru_cache(8)
    def maps(step: float) -> tuple[Array, Array]:
        whole = la.block_diag(step * A, np.eye(3 * m, k=m))
        sizes = np.maximum(abs(step * B).max(axis=0, initial=0), np.finfo(float).tiny)
        whole[:n, n : n + m] = step * B / sizes
        with np.errstate(all="ignore"):
            whole = la.expm(whole)
            return whole[:n, :n], whole[:n, n:] @ np.kron(_DERIVATIVES, np.diag(sizes))

    def advance(x: Array, step: float, inputs: Array) -> Array:
        free, forced = maps(step)
        with np.errstate(all="ignore"):
            return np.asarray(free @ x + forced @ inputs.T.reshape(-1, 1))

    return Stepper(advance, C, Space(n))


def corrections(part: StateSpace) -> list[Stepper]:
    """Return what takes a small part out of an implicit run, and puts its exact response in."""
    A, B, C, _ = part
    inverse = lru_cache(8)(lambda shift: np.linalg.inv(shift * np.eye(len(A)) - A))
    damped = implicit(lambda shift, rhs: inverse(shift) @ rhs, lambda x: x, B, -C, Space(len(A)))
    return [damped, exact(part)]


class Stepped(NamedTuple):
    """A model as a sum of ``parts`` and a feedthrough."""

    parts: list[Stepper]
    D: Array


class Run:
    """The state of such a model, from rest."""

    def __init__(self, model: Stepped) -> None:
        self._parts, self._D = model
        self._states = [np.zeros((part.C.shape[1], 1)) for part in self._parts]

    def advance(self, start: float, step: float, inputs: Signal) -> None:
        pushes = np.transpose([inputs(t) for t in start + step * NODES])
        pairs = zip(self._parts, self._states, strict=True)
        self._states = [part.advance(x, step, pushes) for part, x in pairs]
        for part, x in zip(self._parts, self._states, strict=True):
            if not part.space.largest(x) < _OVERFLOW:
                raise ModelError(f"the response overflows at t = {start:.4g}; simulate less time")

    def outputs(self, inputs: Array) -> Array:
        pairs = zip(self._parts, self._states, strict=True)
        return np.asarray(
            sum(part.space.dot(part.C.T, x[:, 0]) for part, x in pairs) + self._D @ inputs
        )


def changes(old: Array, new: Array, ports: int) -> Array:
    """Return how far two runs differ at each time, as a share of the peak of any of their ports."""
    peaks = abs(new[:, :ports]).max(axis=0)
    scales = np.maximum(peaks, ROOT_EPS * peaks.max() or 1)
    return np.asarray((abs(new - old)[:, :ports] / scales).max(axis=1))
