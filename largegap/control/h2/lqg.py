"""The H2 problem on a small plant, in continuous time or with samples and a hold."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.control.real.holding import held, to_w
from largegap.dense.coprime import without_feedthrough
from largegap.dense.feedback import absorbing, closed_showing_controls
from largegap.dense.gramians import balancing_bases, lyapunov
from largegap.dense.norms import h2_norm
from largegap.dense.riccati import solve_filter
from largegap.dense.scaling import reciprocal
from largegap.dense.statespace import StateSpace, Triangular, balancing, state_scales
from largegap.dense.weights import constant, series
from largegap.errors import ModelError, NumericalError
from largegap.solvers.interface import Array

# Terms of a series in a matrix whose norm is at most a half.
_TERMS = 16


class _Optimum(NamedTuple):
    """The best controller, and Gramians of its states: as the loop drives them, and feels them."""

    controller: StateSpace
    driven: Array
    felt: Array


class Problem:
    """The ``plant`` leads from ``[d; u]`` to ``[z; y]``, and u and y have that ``shape``, as in K.

    d and the noise on y are white and of unit size, and the cost is that of z and u together.
    With a ``step``, u is held, and ``late`` by whole steps less a time.
    """

    def __init__(
        self, plant: StateSpace, shape: tuple[int, int], step: float, late: tuple[int, float]
    ) -> None:
        self.plant = plant.scaled(state_scales(plant))
        self._shape, self._step, self._late = shape, step, late

    def _parts(self) -> tuple[StateSpace, StateSpace, StateSpace]:
        """Return the models from d to y, from u to z, and from u to y."""
        (A, B, C, D), (m, p) = self.plant, self._shape
        return (
            StateSpace(A, B[:, :-m], C[-p:], D[-p:, :-m]),
            StateSpace(A, B[:, -m:], C[:-p], D[:-p, -m:]),
            StateSpace(A, B[:, -m:], C[-p:], D[-p:, -m:]),
        )

    @cached_property
    def _optimum(self) -> _Optimum:
        if self._step:
            return self._sampled_optimum()
        disturbed, targeted, (A, B, C, D) = self._parts()
        (L, innovation), (F, price) = _kalman(disturbed), _kalman(targeted.dual())
        F = F.T
        return _Optimum(
            StateSpace(A - B @ F - L @ (C - D @ F), L, -F, 0 * D.T),
            lyapunov(la.schur(A - B @ F), L @ innovation @ L.T),
            lyapunov(la.schur((A - L @ C).T), F.T @ price @ F),
        )

    @property
    def controller(self) -> StateSpace:
        """The best one."""
        return self._optimum.controller

    def stirred(self, size: float) -> "Problem":
        """Return it with a disturbance of that size on u, and with that much of y as a target."""
        (m, p), (outputs, inputs) = self._shape, self.plant.D.shape
        pre, post = np.eye(inputs), np.eye(outputs)
        pre, post = np.c_[size * pre[:, -m:], pre], np.r_[size * post[-p:], post]
        plant = series(constant(post), self.plant, constant(pre))
        plant.D[:, :m] = plant.D[:p, :-m] = 0  # White noise must not pass at once.
        return Problem(plant, self._shape, self._step, self._late)

    def balanced_controller(self) -> StateSpace:
        """Return the best one in states that are balanced in the closed loop, to be truncated."""
        K, driven, felt = self._optimum
        values, V, W = balancing_bases(_factor(driven), _factor(felt))
        if not values[0]:
            raise ModelError(
                "no controller lowers the cost: the measurements do not see the disturbances, or "
                "the controls do not reach the targets"
            )
        return K.project(V, W)

    def cost(self, K: StateSpace) -> float:
        """Return the H2 norm of the loop, which is infinite unless that is stable."""
        if self._step:
            return self._sampled_cost(K)
        (A, B, C, D), (m, p) = self.plant, self._shape
        B, D = (np.insert(X, [-m] * p, 0, axis=1) for X in (B, D))  # The noise goes before u.
        D[-p:, -m - p : -m] = np.eye(p)
        loop = closed_showing_controls(StateSpace(A, B, C, D), K)
        form = Triangular(loop.scaled(state_scales(loop)))
        return h2_norm(form) if form.poles.real.max() < 0 else math.inf

    @cached_property
    def _sampled(self) -> tuple[StateSpace, Array, Array, float]:
        """Over a step: u to y, the disturbance, the cost of the states and u, and the further cost.

        The states are x, and then the controls that are on their way.
        """
        (disturbed, (A, B, C, D), loop), m = self._parts(), self._shape[0]
        (n, (steps, later)), step = (len(A), self._late), self._step
        covariance, gathered = _integrals(A, disturbed.B @ disturbed.B.T, step)
        rates, outputs = np.pad(np.hstack([A, B]), ((0, m), (0, 0))), np.hstack([C, D])
        # Each signal is a matrix that acts on the states and on u.
        x, *line = np.vsplit(np.eye(n + (steps + 1) * m), n + m * np.arange(steps + 1))
        y, costs = loop.C @ x + loop.D @ line[0], step * line[-1].T @ line[-1]
        for time, u in zip((step - later, later), line, strict=False):
            if time:
                signals, (F, G, _, _) = np.vstack([x, u]), held(loop, time)
                costs += signals.T @ _integrals(rates.T, outputs.T @ outputs, time)[0] @ signals
                x = F @ x + G @ u
        moved = np.vstack([x, *line[1:]])
        return (
            StateSpace(moved[:, :-m], moved[:, -m:], y[:, :-m], y[:, -m:]),
            np.pad(covariance, (0, steps * m)),
            costs,
            float(np.trace(C @ gathered @ C.T)),
        )

    def _sampled_optimum(self) -> _Optimum:
        """Each sample has the mean of the noise over a step, and is used at once."""
        (A, B, C, D), covariance, costs, _ = self._sampled
        n, noise = len(A), np.eye(len(C)) / self._step
        # The Riccati solutions are the same in the plane of w. Unit noise and effort take scales.
        root, rest = (
            math.sqrt(self._step),
            costs - la.block_diag(0 * A, self._step * np.eye(len(B.T))),
        )
        pushes, outputs = _factor(covariance), _factor(rest).T
        disturbed = StateSpace(A, pushes, root * C, np.zeros((len(C), pushes.shape[1])))
        targeted = StateSpace(A, B / root, outputs[:, :n], outputs[:, n:] / root)
        P, Q = (_filter(to_w(model, self._step)) for model in (disturbed, targeted.dual()))
        innovation, price = C @ P @ C.T + noise, costs[n:, n:] + B.T @ Q @ B
        M = np.linalg.solve(innovation, C @ P).T
        F = np.linalg.solve(price, costs[n:, :n] + B.T @ Q @ A)
        steered, kept = A - B @ F, np.eye(n) - M @ C
        K = StateSpace(steered @ kept, steered @ M, -F @ kept, -F @ M)
        return _Optimum(
            absorbing(K, -D),
            _covariance(steered, K.B @ innovation @ K.B.T),
            _covariance((A @ kept).T, K.C.T @ price @ K.C),
        )

    def _sampled_cost(self, K: StateSpace) -> float:
        (A, B, C, D), covariance, costs, within = self._sampled
        K, n = absorbing(K, D), len(A)
        loop = np.block([[A + B @ K.D @ C, B @ K.C], [K.B @ C, K.A]])
        noise = np.vstack([B @ K.D, K.B])
        pushes = la.block_diag(covariance, 0 * K.A) + noise @ noise.T / self._step
        try:
            states = _covariance(loop, pushes)
        except (NumericalError, la.LinAlgError):
            return math.inf
        signals = np.block([[np.eye(n), np.zeros((n, K.order))], [K.D @ C, K.C]])
        spread = signals @ states @ signals.T + la.block_diag(0 * A, K.D @ K.D.T / self._step)
        return math.sqrt((within + np.trace(costs @ spread)) / self._step)


def _factor(gramian: Array) -> Array:
    roots = np.sqrt(abs(gramian.diagonal()))
    squares, axes = la.eigh(gramian * np.outer(reciprocal(roots), reciprocal(roots)))
    return np.asarray(roots[:, None] * axes * np.sqrt(abs(squares)))


def _covariance(A: Array, Q: Array) -> Array:
    """Solve ``X = A X Aᵀ + Q``, as the same equation in the plane of w."""
    scale, identity = balancing(A), np.eye(len(A))
    A, units = A * scale / scale[:, None], np.outer(scale, scale)
    inverse = np.linalg.inv(A + identity)
    T, Z = la.schur(inverse @ (A - identity))
    if T.diagonal().max() >= 0:
        raise NumericalError("the sampled loop is not stable")
    return np.asarray(lyapunov((T, Z), 2 * inverse @ (Q / units) @ inverse.T) * units)


def _filter(model: StateSpace) -> Array:
    P, V, _ = solve_filter(without_feedthrough(model))
    return np.asarray(V @ P @ V.T)


def _kalman(model: StateSpace) -> tuple[Array, Array]:
    """Return the gain of its filter, and the intensity of the innovation."""
    _, B, C, D = model
    innovation = np.eye(len(D)) + D @ D.T
    return np.linalg.solve(innovation, C @ _filter(model) + D @ B.T).T, innovation


def _integrals(A: Array, Q: Array, time: float) -> tuple[Array, Array]:
    """Return ``W = ∫ exp(A t) Q exp(Aᵀ t) dt`` and its own integral, by doubling a short time."""
    doublings = max(0, math.ceil(math.log2(4 * time * la.norm(A, 1) or 1)))
    time /= 2**doublings
    W, S, term = 0 * Q, 0 * Q, time * Q
    for k in range(2, _TERMS):
        W, S, term = W + term, S + term * time / k, (A @ term + term @ A.T) * time / k
    step = la.expm(time * A)
    for _ in range(doublings):
        W, S = W + step @ W @ step.T, S + time * W + step @ S @ step.T
        step, time = step @ step, 2 * time
    return (W + W.T) / 2, S
