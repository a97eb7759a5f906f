"""The poles of a model of any size."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from largegap.dense.discrepancy import Size
from largegap.errors import ModelError, NumericalError, require_integer, warn
from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.system import System, require_system
from largegap.reduction.shortfalls import search_shortfalls
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.surrogate.refinement import open_workspace
from largegap.surrogate.standard_form import DENSE_LIMIT, standard_form
from largegap.surrogate.surrogate import SMALL

# Relative accuracy of the surrogate whose unstable poles are reported.
_POLE_ACCURACY = 1e-6


def poles(
    system: System, *, near: complex | None = None, count: int = 6, solver: str | Backend = "auto"
) -> Array:
    """Return all finite poles of a small model, rightmost first, or the ``count`` nearest a point.

    A model of more than 2,000 states needs ``near``; see also :func:`unstable_poles`.
    """
    require_system("system", system)
    require_integer("count", count)
    if near is None and system.order > DENSE_LIMIT:
        raise ModelError(
            f"a model of {system.order:,} states has too many poles to compute them all: "
            "pass near=..., or call unstable_poles"
        )
    if near is None or system.order <= max(SMALL, 2 * count):
        values = np.linalg.eigvals(standard_form(system, "poles").A).astype(complex)
    else:
        values = _poles_near(system, complex(near), count, solver)
    if near is None:
        return np.sort_complex(values)[::-1]
    return np.asarray(values[np.argsort(abs(values - near))][:count])


def _poles_near(system: System, point: complex, count: int, solver: str | Backend) -> Array:
    with computing(), open_model(system, Solving(solver)) as model:

        def step(x: Array) -> Array:
            return model.solve(point, model.mass(x.reshape(-1, 1)))

        operator = LinearOperator((model.size, model.size), step, dtype=complex)
        start = step(model.random_state()).ravel().astype(complex)
        try:
            values = eigs(operator, count, v0=start, tol=1e-10, return_eigenvectors=False)
        except ArpackError as error:
            raise NumericalError(f"the poles near {point:g} did not converge: {error}") from error
        return np.asarray(model.actual_shift(point) - 1 / values)


def unstable_poles(system: System, *, solver: str | Backend = "auto") -> Array:
    """Return the poles of G on or to the right of the imaginary axis, for a model of any size."""
    with open_workspace(system, solver) as workspace:
        workspace.sharpen(Size(_POLE_ACCURACY * workspace.reference.norm, np.inf))
        for shortfall in search_shortfalls(workspace.reference):
            warn(shortfall)
        return workspace.reference.unstable
