"""The frequency response and the poles of a model of any size."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from largegap.dense.discrepancy import Size
from largegap.dense.statespace import Triangular, state_scales
from largegap.errors import ModelError, NumericalError, require_integer
from largegap.full_model import FullModel
from largegap.reporting import UNSEARCHED, warn
from largegap.small import DENSE_LIMIT, standard_form
from largegap.solvers.interface import Array, Backend
from largegap.surrogate import SMALL
from largegap.system import System, real_matrix, require_system
from largegap.workspace import open_workspace, single_threaded_blas

# Relative accuracy of the surrogate whose unstable poles are reported.
_POLE_ACCURACY = 1e-6


def frequency_response(
    system: System, frequencies: Any, *, solver: str | Backend = "auto"
) -> Array:
    """Return ``G(iω)`` with shape (frequencies, outputs, inputs), for ω in radians per unit time.

    A large model takes one factorization for each frequency.
    """
    require_system("system", system)
    points = 1j * real_matrix("frequencies", frequencies).ravel()
    response = np.empty((len(points), *system.D.shape), complex)
    with single_threaded_blas():
        if system.order <= SMALL:
            small = standard_form(system, "frequency_response")
            form = Triangular(small.scaled(state_scales(small)))
            for j, point in enumerate(points):
                _require_no_pole(point, bool((form.poles == point).any()))
                response[j] = form.response(points[j : j + 1])[0] + small.D
            return response
        with FullModel(system, solver, cache_bytes=0) as model:
            for j, point in enumerate(points):
                response[j] = model.C @ model.solve(point, model.B) + model.D
                _require_no_pole(point, model.actual_shift(point) != point)
    return response


def _require_no_pole(point: complex, on_pole: bool) -> None:
    if on_pole:
        raise NumericalError(f"the response is infinite at frequency {point.imag:g}: it is a pole")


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
    with single_threaded_blas(), FullModel(system, solver) as model:

        def step(x: Array) -> Array:
            return model.solve(point, model.E @ x.reshape(-1, 1))

        operator = LinearOperator(model.A.shape, step, dtype=complex)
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
        if not workspace.reference.searched:
            warn(UNSEARCHED)
        return workspace.reference.unstable
