"""The frequency response of a model of any size."""

from typing import Any

import numpy as np

from largegap.errors import NumericalError
from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.matrices import real_matrix
from largegap.model.system import System, require_system
from largegap.solvers.interface import Array, Backend
from largegap.surrogate.refinement import single_threaded_blas


def frequency_response(
    system: System, frequencies: Any, *, solver: str | Backend = "auto"
) -> Array:
    """Return ``G(iω)`` with shape (frequencies, outputs, inputs), for ω in radians per unit time.

    It takes one factorization for each frequency.
    """
    require_system("system", system)
    points = 1j * real_matrix("frequencies", frequencies).ravel()
    response = np.empty((len(points), *system.D.shape), complex)
    with single_threaded_blas(), open_model(system, Solving(solver, cache_bytes=0)) as model:
        for j, point in enumerate(points):
            response[j] = model.C @ model.solve(point, model.B) + model.D
            if model.actual_shift(point) != point:
                raise NumericalError(
                    f"the response is infinite at frequency {point.imag:g}: it is a pole"
                )
    return response
