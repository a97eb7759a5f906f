"""The Glover-McFarlane controller, which is robust against errors in the coprime factors."""

import numpy as np
import scipy.linalg as la

from largegap.dense.coprime import without_feedthrough
from largegap.dense.norms import peak_gain
from largegap.dense.riccati import solve_filter
from largegap.dense.statespace import StateSpace, Triangular
from largegap.solvers.interface import Array


def central_controller(plant: StateSpace, relaxation: float) -> tuple[StateSpace, float]:
    """Return K for ``u = K y`` with a margin of at least ``best / relaxation``, and ``best``.

    No controller has a margin above ``best = 1 / √(1 + λmax(P Q))``.
    """
    P, V, W = solve_filter(without_feedthrough(plant))
    A, B, C, D = plant = plant.project(V, W)
    Q, V, _ = solve_filter(without_feedthrough(plant).dual())
    Q = V @ Q @ V.T
    least_gain = np.sqrt(1 + la.eigvals(P @ Q).real.max())
    squared = (relaxation * least_gain) ** 2
    F = -np.linalg.solve(np.eye(D.shape[1]) + D.T @ D, D.T @ C + B.T @ Q)
    L = squared * np.linalg.solve((1 - squared) * np.eye(len(A)) + P @ Q, P @ C.T)
    return StateSpace(A + B @ F + L @ (C + D @ F), L, B.T @ Q, -D.T), float(1 / least_gain)


def stability_margin(plant: StateSpace, controller: StateSpace) -> float:
    """Return ``1 / ‖[I; K] (I − G K)⁻¹ [I, G]‖∞``, or 0 if the loop is unstable."""
    p, m = plant.D.shape

    def crossed(upper: Array, lower: Array) -> Array:
        return np.roll(la.block_diag(upper, lower), lower.shape[1], axis=1)

    # The signals [y; u] drive the states through ``into``, and disturbances add to both.
    into = crossed(plant.B, controller.B)
    solved = np.linalg.inv(np.eye(p + m) - crossed(plant.D, controller.D))
    out = solved @ la.block_diag(plant.C, controller.C)
    A = la.block_diag(plant.A, controller.A) + into @ out
    # The input disturbance enters the plant, but is no part of the controller's output.
    form = Triangular(StateSpace(A, into @ solved, out, solved - np.diag(np.arange(p + m) >= p)))
    return 0.0 if (form.poles.real >= 0).any() else 1 / peak_gain(form, form.model)
