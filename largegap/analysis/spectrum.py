"""The poles of a model of any size."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from largegap.dense.weights import constant
from largegap.errors import ModelError, NumericalError, require_integer, warn
from largegap.model.ambiguity import ambiguities
from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.system import System, require_system
from largegap.reduction.shortfalls import hidden_poles
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.stability.findings import listed
from largegap.stability.search import PoleSearch
from largegap.surrogate.standard_form import DENSE_LIMIT, standard_form
from largegap.surrogate.surrogate import SMALL
from largegap.wording import format_poles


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
    """Return the poles of G on or to the right of the imaginary axis, for a model of any size.

    Each has an error bound that settles its side. The list is complete, unless a warning says
    that it may not be.
    """
    require_system("system", system)
    for doubt in ambiguities(system):
        warn(doubt)
    with computing(), open_model(system, Solving(solver)) as model:
        scales = model.scales
        reach = max(scales.reach_with(0), scales.start)
        search = PoleSearch(model, min(reach, model.loop_reach(constant(0 * system.D.T))))
        search.cover([])
        found = search.findings((model.B, model.C), every=True)
        if model.energy:
            found = found._replace(growth=min(found.growth, model.energy.rate))
    settled = [pole for pole in found.poles if pole.settled]
    for doubt in found.doubts("the model"):
        warn(doubt)
    if uncounted := [pole.value for pole in settled if not pole.multiplicity]:
        places = format_poles(listed(uncounted))
        warn(f"The poles {places} may be repeated, or hidden from the inputs or outputs.")
    if hidden := [pole.value for pole in settled if pole.grows and pole.seen < pole.multiplicity]:
        warn(hidden_poles(listed(hidden)))
    return listed(pole.value for pole in settled for _ in range(pole.seen))
