"""The frequency response of a model of any size."""

from typing import Any

import numpy as np

from largegap.dense.statespace import Triangular, state_scales
from largegap.errors import NumericalError
from largegap.model.full_model import FullModel
from largegap.model.matrices import real_matrix
from largegap.model.system import System, require_system
from largegap.solvers.interface import Array, Backend
from largegap.surrogate.refinement import single_threaded_blas
from largegap.surrogate.standard_form import standard_form
from largegap.surrogate.surrogate import SMALL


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
