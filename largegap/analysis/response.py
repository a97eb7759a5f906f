"""The frequency response of a model of any size."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from largegap.budget import out_of_time
from largegap.calls import running
from largegap.dense.scaling import well_scaled
from largegap.errors import NumericalError, public
from largegap.model.contract import Solving
from largegap.model.matrices import real_matrix
from largegap.model.opening import explicit_form, is_small, open_model
from largegap.model.system import System, ranks_of, require_system
from largegap.shortfall import time_notes, warn_of
from largegap.solvers.interface import Array, Backend


@public
def frequency_response(
    system: System,
    frequencies: Any,
    *,
    solver: str | Backend = "auto",
    time_limit: float | None = None,
) -> Array:
    """Return ``G(iω)`` with shape (frequencies, outputs, inputs), for ω in radians per unit time.

    It takes one factorization for each frequency. Those that ``time_limit`` leaves out are NaN.
    """
    require_system("system", system)
    points = 1j * real_matrix("frequencies", frequencies).ravel()
    response = np.full((len(points), *system.D.shape), np.nan, complex)
    with running(ranks_of(system), time_limit), _evaluator(system, solver) as evaluate:
        for j, point in enumerate(points):
            if j and out_of_time():
                break
            try:
                response[j] = evaluate(point)
            except np.linalg.LinAlgError:
                raise NumericalError(
                    f"the response is infinite at frequency {point.imag:g}: it is a pole"
                ) from None
        warn_of(time_notes())
    return response


@contextmanager
def _evaluator(system: System, solver: str | Backend) -> Iterator[Callable[[complex], Array]]:
    if is_small(system) and (small := explicit_form(system)):
        A, B, C, D = well_scaled(small)
        yield lambda point: C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        return
    with open_model(system, Solving(solver, cache_bytes=0)) as model:

        def evaluate(point: complex) -> Array:
            value = model.dynamics.transfer(point)
            if model.dynamics.actual_shift(point) != point:
                raise np.linalg.LinAlgError
            return value

        yield evaluate
