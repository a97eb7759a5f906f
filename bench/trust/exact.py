"""Exact answers for a model of moderate order: responses, simulations and optimal H2 costs.

None of this uses largegap's algorithms. Every model is real, and in well-scaled states.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la

from bench.gaps import modal_response, modes, quadrature, riccati
from bench.trust.truth import Unjudgeable, dense_response
from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array

Response = Callable[[Array], Array]


def from_modes(poles: Array, B: Array, C: Array, D: Array) -> StateSpace:
    """Return a real, block diagonal model from its poles and a row of B and column of C for each.

    The stable real poles of each decade are replaced by a projection that matches them to about
    twelve digits. That makes a diffusion of thousands of modes small enough for a Riccati equation.
    """
    into, out = la.norm(B, axis=1), la.norm(C, axis=0)
    seen = (into > 0) & (out > 0)
    scale = np.sqrt(into[seen] / out[seen])
    poles, B, C = poles[seen], B[seen] / scale[:, None], C[:, seen] * scale
    blocks = [
        (
            np.array([[pole.real, -pole.imag], [pole.imag, pole.real]]),
            2**0.5 * np.array([b.real, b.imag]),
            2**0.5 * np.c_[c.real, -c.imag],
        )
        for pole, b, c in zip(poles, B, C.T, strict=True)
        if pole.imag > 0
    ]
    real = poles.imag == 0
    poles, B, C = poles[real].real, B[real].real, C[:, real].real
    decades = np.floor(np.log10(abs(poles))) + 1j * (poles > 0)
    for decade in np.unique(decades):
        own = decades == decade
        blocks += _compressed(poles[own], B[own], C[:, own])
    blocks.sort(key=lambda block: -abs(block[0]).max())
    parts = list(zip(*blocks, strict=True))
    return StateSpace(la.block_diag(*parts[0]), np.vstack(parts[1]), np.hstack(parts[2]), D)


def _compressed(poles: Array, B: Array, C: Array) -> list[tuple[Array, Array, Array]]:
    """Return a block for each pole of a rational Krylov projection of real poles of one decade."""
    shifts, ports = np.geomspace(0.5, 20, 7) * abs(poles).min(), np.hstack([B, C.T])
    if poles[0] < 0 and len(poles) > len(shifts) * ports.shape[1]:
        V = np.linalg.qr(np.hstack([ports / (shift - poles[:, None]) for shift in shifts]))[0]
        poles, turn = la.eigh(V.T * poles @ V)
        B, C = turn.T @ V.T @ B, C @ V @ turn
    return [(np.array([[p]]), b[None], c[:, None]) for p, b, c in zip(poles, B, C.T, strict=True)]


def response_of(model: StateSpace) -> Response:
    """Return a function from points to G at them, with the shape (points, outputs, inputs)."""
    if not model.order or not model.A.any(axis=0).all():  # An integrator may be defective.
        strictly_proper = dense_response(*model[:3])[1]
        return lambda points: strictly_proper(points) + model.D
    modal = modes(model)
    return lambda points: modal_response(modal, points)


def small_response(model: StateSpace, points: Array) -> Array:
    """Return the response of a model of a few states, by a dense solve at each point."""
    A, B, C, D = model
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def without_fast_modes(model: StateSpace, rate: float) -> StateSpace:
    """Return a block diagonal model with each mode that decays faster than that made static."""
    fast = model.A.diagonal() < -rate
    A, B, C, D = model.select(fast)
    return model.select(~fast)._replace(D=D - C @ np.linalg.solve(A, B))


def in_feedback(plant: StateSpace, K: StateSpace) -> StateSpace:
    """Return the loop ``u = v + K y`` from v to ``[y; u]``, in continuous or in discrete time."""
    A, B, C, D = plant
    p, m = D.shape
    signals = np.linalg.solve(
        np.block([[np.eye(p), -D], [-K.D, np.eye(m)]]),
        np.c_[la.block_diag(C, K.C), np.eye(p + m, m, -p)],
    )
    rates = np.pad(la.block_diag(A, K.A), ((0, 0), (0, m)))
    rates += np.vstack([B @ signals[p:], K.B @ signals[:p]])
    return StateSpace(rates[:, :-m], rates[:, -m:], signals[:, :-m], signals[:, -m:])


def _exponential(A: Array) -> Array:
    scale = la.matrix_balance(A, permute=False, separate=True)[1][0]
    return la.expm(A * scale / scale[:, None]) * scale[:, None] / scale


def with_hold(model: StateSpace, step: float) -> tuple[StateSpace, Array]:
    """Return the model from sample to sample, and what a unit ramp adds to its next state."""
    (n, m), sizes = model.B.shape, step * abs(model.B).max(axis=0) + 1e-300
    whole = la.block_diag(step * model.A, np.eye(2 * m, k=m))
    whole[:n, n : n + m] = step * model.B / sizes
    A, B, ramp = np.hsplit(_exponential(whole)[:n], [n, n + m])
    return model._replace(A=A, B=B * sizes), ramp * sizes


def recursion(model: StateSpace, inputs: Array, ramp: Array | None = None) -> Array:
    """Return the outputs of a discrete model from rest. With a ``ramp``, the inputs are joined."""
    x, outputs = np.zeros(model.order), []
    for u, change in zip(inputs, np.diff(inputs, axis=0, append=inputs[-1:]), strict=True):
        outputs.append(model.C @ x + model.D @ u)
        x = model.A @ x + model.B @ u + (0 if ramp is None else ramp @ change)
    return np.array(outputs)


class Regulation:
    """An H2 problem whose first ``count`` inputs are disturbances, and as many outputs targets.

    The disturbances have no feedthrough. The controls and the measurements are scaled so that the
    effort and the noise are 1.
    """

    def __init__(self, plant: StateSpace, count: int) -> None:
        A, B, C, D = self._plant = plant
        self._count, self._response = count, response_of(plant)
        self._sources, self._targets, self._direct = B[:, :count], C[:count], D[:count, count:]
        self._loop = StateSpace(A, B[:, count:], C[count:], D[count:, count:])

    def open_loop_cost(self) -> float:
        A, B, C = self._plant.A, self._sources, self._targets
        if la.eigvals(A).real.max() > -1e-14 * abs(A).max():
            return np.inf
        return float(np.sqrt(np.trace(C @ la.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)))

    def optimum(self, delay: float = 0.0) -> float:
        """Return the least cost. A delay adds the error of predicting the state over it."""
        square, L, F = self._without_delay
        if delay:
            square += np.trace(F @ _integrals(self._plant.A, L @ L.T, delay)[0] @ F.T)
        return float(np.sqrt(square))

    @cached_property
    def _without_delay(self) -> tuple[float, Array, Array]:
        """The least squared cost, the filter's gain, and the state feedback times its weight."""
        (A, B, C, _), targets, direct = self._loop, self._targets, self._direct
        root = la.cholesky(np.eye(B.shape[1]) + direct.T @ direct)
        B, cross = (la.solve_triangular(root, X, trans="T") for X in (B.T, direct.T @ targets))
        rest = np.linalg.solve(la.cholesky(np.eye(len(direct)) + direct @ direct.T).T, targets)
        P, Q = riccati(A, self._sources, C), riccati((A - B.T @ cross).T, rest.T, B)
        L = P @ C.T
        return np.trace(targets @ P @ targets.T) + np.trace(L.T @ Q @ L), L, B @ Q + cross

    def cost(self, K: StateSpace, delay: float = 0.0) -> float:
        """Return the cost of a stabilizing controller, by quadrature with the true delay."""
        poles, k = la.eigvals(in_feedback(self._loop, K).A), self._count
        if not delay and poles.real.max() >= 0:
            return np.inf
        controller = response_of(K)

        def squares(frequencies: Array) -> Array:
            s = 1j * frequencies
            G, gain = self._response(s), controller(s)
            late = np.exp(-delay * s)[:, None, None]
            sources = np.dstack([G[:, k:, :k], np.tile(np.eye(K.D.shape[1]), (len(s), 1, 1))])
            u = np.linalg.solve(np.eye(len(K.D)) - late * gain @ G[:, k:, k:], gain @ sources)
            z = late * G[:, :k, k:] @ u
            z[:, :, :k] += G[:, :k, :k]
            return (abs(np.hstack([z, u])) ** 2).sum(axis=(1, 2))

        return float(np.sqrt(quadrature(squares, poles)))

    def sampled_costs(self, K: StateSpace, step: float) -> tuple[float, float]:
        """Return the cost of a sampled controller, and the least that any has at that sample time.

        Both count what happens between the samples.
        """
        (A, B, _, _), targets = self._loop, self._targets
        n, m = B.shape
        W, gathered = _integrals(A, self._sources @ self._sources.T, step)
        rates, outputs = np.pad(np.c_[A, B], ((0, m), (0, 0))), np.c_[targets, self._direct]
        weights = _integrals(rates.T, outputs.T @ outputs, step)[0]
        weights[n:, n:] += step * np.eye(m)
        within, plant = np.trace(targets @ gathered @ targets.T), with_hold(self._loop, step)[0]
        squares = _step_cost(plant, K, W, weights, step), _least_step_cost(plant, W, weights, step)
        cost, least = np.sqrt((within + np.array(squares)) / step)
        return float(cost), float(least)


def _step_cost(plant: StateSpace, K: StateSpace, W: Array, weights: Array, step: float) -> float:
    """Return the mean of ``[x; u]ᵀ weights [x; u]``, under disturbances of the covariance W."""
    (n, m), p = plant.B.shape, len(plant.C)
    noisy = plant._replace(B=np.c_[plant.B, np.zeros((n, p))], D=np.c_[plant.D, np.eye(p)])
    padded = K._replace(C=np.pad(K.C, ((0, p), (0, 0))), D=np.pad(K.D, ((0, p), (0, 0))))
    A, B, C, D = in_feedback(noisy, padded)
    if abs(la.eigvals(A)).max() >= 1:
        return np.inf
    sources = la.block_diag(W, 0 * K.A) + B[:, m:] @ B[:, m:].T / step
    states = _discrete_riccati(A.T, 0 * A, sources)
    signals, direct = np.r_[np.eye(n, len(A)), C[p : p + m]], D[p : p + m, m:]
    covariance = signals @ states @ signals.T + la.block_diag(0 * W, direct @ direct.T / step)
    return float(np.trace(weights @ covariance))


def _least_step_cost(plant: StateSpace, W: Array, weights: Array, step: float) -> float:
    """Return the least of that mean, from two discrete Riccati equations."""
    (A, B, C, _), n = plant, plant.order
    Q, cross, R = weights[:n, :n], weights[n:, :n], weights[n:, n:]
    gain = np.linalg.solve(R, cross)
    X = _discrete_riccati(A - B @ gain, B @ np.linalg.solve(R, B.T), Q - cross.T @ gain)
    P = _discrete_riccati(A.T, step * C.T @ C, W)
    filtered = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + np.eye(len(C)) / step, C @ P)
    coupling = cross + B.T @ X @ A
    estimation = np.linalg.solve(R + B.T @ X @ B, coupling @ filtered @ coupling.T)
    return float(np.trace(X @ W) + np.trace(estimation))


def _integrals(A: Array, Q: Array, time: float) -> tuple[Array, Array]:
    """Return ``W(t) = ∫ exp(A τ) Q exp(Aᵀ τ) dτ`` and its integral, from a very short time up."""
    count = max(0, int(np.log2(time * la.norm(A, 1)))) + 16
    time /= 2**count
    slope = A @ Q + Q @ A.T
    W, S = time * Q + time**2 / 2 * slope, time**2 / 2 * Q + time**3 / 6 * slope
    # The exponential less the identity keeps the digits of the slow modes.
    change = time * A + time**2 / 2 * A @ A
    for _ in range(count):
        step = np.eye(len(A)) + change
        W, S = W + step @ W @ step.T, S + time * W + step @ S @ step.T
        change, time = 2 * change + change @ change, 2 * time
    return W, S


def _discrete_riccati(A: Array, G: Array, Q: Array) -> Array:
    """Solve ``X = Aᵀ X (I + G X)⁻¹ A + Q`` by the doubling algorithm."""
    for _ in range(60):
        solved = np.linalg.solve(np.eye(len(A)) + G @ Q, np.c_[A, G])
        closed, spread = np.hsplit(solved, 2)
        more = A.T @ Q @ closed
        A, G, Q = A @ closed, G + A @ spread @ A.T, Q + more
        if la.norm(more) <= 1e-13 * la.norm(Q) and la.norm(A) < 1e-3:
            return Q
    raise Unjudgeable
