"""The frequency response of a model of any size."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from largegap.dense.statespace import state_scales
from largegap.errors import NumericalError
from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.matrices import real_matrix
from largegap.model.system import System, require_system
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.surrogate.standard_form import standard_form
from largegap.surrogate.surrogate import SMALL


def frequency_response(
    system: System, frequencies: Any, *, solver: str | Backend = "auto"
) -> Array:
    """Return ``G(iω)`` with shape (frequencies, outputs, inputs), for ω in radians per unit time.

    It takes one factorization for each frequency.
    """
    require_system("system", system)
    points = 1j * real_matrix("frequencies", frequencies).ravel()
    response = np.empty((len(points), *system.D.shape), complex)
    with computing(), _evaluator(system, solver) as evaluate:
        for j, point in enumerate(points):
            try:
                response[j] = evaluate(point)
            except np.linalg.LinAlgError:
                raise NumericalError(
                    f"the response is infinite at frequency {point.imag:g}: it is a pole"
                ) from None
    return response


@contextmanager
def _evaluator(system: System, solver: str | Backend) -> Iterator[Callable[[complex], Array]]:
    if system.order <= SMALL and system.E is None and system.J is None:
        small = standard_form(system, "frequency_response")
        A, B, C, D = small.scaled(state_scales(small))
        yield lambda point: C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        return
    with open_model(system, Solving(solver, cache_bytes=0)) as model:

        def evaluate(point: complex) -> Array:
            value = model.transfer(point)
            if model.actual_shift(point) != point:
                raise np.linalg.LinAlgError
            return value

        yield evaluate
