"""Time stepping of the full model, alone or in feedback, with a single factorization."""

import numpy as np

from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.system import System
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import single_threaded_blas


def simulate(
    system: System,
    disturbance: Array,
    step: float,
    controller: System | None = None,
    solver: str | Backend = "auto",
) -> Array:
    """Return the outputs from rest under ``u = disturbance + K y``, a row for each time step.

    The method is BDF2, ``x' ≈ σ (x − past)``. The loop is closed implicitly, so a fast controller
    does not limit the step.
    """
    shift = 1.5 / step
    p, m = system.D.shape
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), np.zeros((m, p))
    if controller is not None:
        A, B, C, D = controller.A, controller.B, controller.C, controller.D
    resolvent = np.linalg.inv(shift * np.eye(len(A)) - A)
    gain = C @ resolvent @ B + D
    with single_threaded_blas(), open_model(system, Solving(solver)) as model:
        forced = model.solve(shift, model.B)
        plant = model.C @ forced + model.D
        loop = np.linalg.inv(np.eye(m) - gain @ plant)
        x = x_before = np.zeros(model.size)
        z = z_before = np.zeros(len(A))
        outputs = []
        for push in disturbance:
            free_x = model.solve(shift, model.mass(shift * (4 * x - x_before) / 3)[:, None])[:, 0]
            free_z = resolvent @ (shift * (4 * z - z_before) / 3)
            u = loop @ (push + C @ free_z + gain @ (model.C @ free_x))
            y = model.C @ free_x + plant @ u
            x_before, z_before, x, z = x, z, free_x + forced @ u, free_z + resolvent @ B @ y
            outputs.append(y)
    return np.array(outputs)
