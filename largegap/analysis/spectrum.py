"""The poles of a model of any size."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from numbers import Complex

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from largegap.calls import running
from largegap.dense.axis.clusters import Rounding, not_stable_poles
from largegap.dense.modes import with_conjugates
from largegap.dense.scaling import well_scaled
from largegap.dense.statespace import StateSpace, Triangular
from largegap.dense.weights import constant
from largegap.errors import ModelError, NumericalError, public, require_integer
from largegap.model.contract import DENSE_LIMIT, Dynamics, Solving
from largegap.model.opening import ambiguities, is_small, open_model
from largegap.model.ports import Ports
from largegap.model.system import System, ranks_of, require_system
from largegap.shortfall import Note, Shortfall, time_notes, warn_of
from largegap.solvers.interface import Array, Backend
from largegap.stability.findings import Findings
from largegap.stability.search import PoleSearch
from largegap.surrogate.standard_form import standard_form
from largegap.wording import format_poles

# A shift that is this much nearer to one pole than to another leaves few digits for the other. It
# is then moved by the second share of that distance.
_TOO_NEAR, _ASIDE = 1e-3, 0.03


@public
def poles(
    system: System, *, near: complex | None = None, count: int = 6, solver: str | Backend = "auto"
) -> Array:
    """Return all finite poles of a small model, rightmost first, or the ``count`` nearest a point.

    A model of more than 2,000 states needs ``near``; see also :func:`unstable_poles`.
    """
    require_system("system", system)
    require_integer("count", count)
    if near is not None and not (isinstance(near, Complex | np.ndarray) and np.isfinite(near)):
        raise ModelError(f"near must be a finite number, not {near!r}")
    if near is None and system.order > DENSE_LIMIT:
        raise ModelError(
            f"a model of {system.order:,} states has too many poles to compute them all: "
            "pass near=..., or call unstable_poles"
        )
    if near is None or is_small(system) or system.order <= 2 * count:
        values = _all_poles(standard_form(system, "poles"))
    else:
        values = _poles_near(system, complex(near), count, solver)
    if near is None:
        return np.sort_complex(values)[::-1]
    return np.asarray(values[np.argsort(abs(values - near))][:count])


def _all_poles(model: StateSpace) -> Array:
    """A multiple pole that is not stable is given as it is meant, not as rounding scatters it."""
    form = Triangular(well_scaled(model))
    values = form.poles.copy()
    for cluster in not_stable_poles(form, Rounding(float(np.linalg.norm(form.model.A, 1)))):
        if cluster.count > 1:
            for value in {cluster.value, cluster.value.conjugate()}:
                values[replace(cluster, value=value).members(form)] = value
    return values


def _poles_near(system: System, point: complex, count: int, solver: str | Backend) -> Array:
    if ranks_of(system).count > 1:
        raise ModelError("poles needs a model on one rank; call unstable_poles, or reduce it first")
    with running(ranks_of(system)), open_model(system, Solving(solver)) as opened:
        model = opened.dynamics
        values = _nearest_poles(model, point, count)
        distances = abs(values - point)
        if distances.min() < _TOO_NEAR * distances.max():
            aside = point + _ASIDE * distances.max()
            values = _nearest_poles(model, aside, min(count + 2, model.space.size - 2))
        return values


def _nearest_poles(model: Dynamics, shift: complex, count: int) -> Array:
    """Return so many poles, by shift-and-invert Arnoldi iteration."""

    def step(x: Array) -> Array:
        return model.solve(shift, model.mass(x.reshape(-1, 1)))

    operator = LinearOperator((model.space.size,) * 2, step, dtype=complex)
    start = step(step(model.space.random())).ravel().astype(complex)
    try:
        values = eigs(operator, count, v0=start, tol=1e-10, return_eigenvectors=False)
    except ArpackError as error:
        raise NumericalError(f"the poles near {shift:g} did not converge: {error}") from error
    return np.asarray(model.actual_shift(shift) - 1 / values)


@public
def unstable_poles(
    system: System, *, solver: str | Backend = "auto", time_limit: float | None = None
) -> Array:
    """Return the poles of G on or to the right of the imaginary axis, for a model of any size.

    Each has an error bound that settles its side. The list is complete, unless a warning says
    that it may not be, as it does after ``time_limit`` seconds.
    """
    require_system("system", system)
    with running(ranks_of(system), time_limit), ExitStack() as stack:
        warn_of(ambiguities(system))
        system = Ports.of(system, any_units=True).narrowed(system)
        model = stack.enter_context(open_model(system, Solving(solver)))
        dynamics, bound = model.dynamics, model.fence.bound(constant(0 * system.D.T))
        search = PoleSearch(dynamics, bound.modulus)
        search.cover([])
        ports = dynamics.B, dynamics.C
        found = search.completed(search.findings(ports, every=True), ports, every=True)
        found = found._replace(growth=min(found.growth, bound.growth))
        warn_of([*time_notes(), *_notes(found)])
    return with_conjugates(
        pole.value for pole in found.poles if pole.settled for _ in range(pole.seen)
    )


def _notes(found: Findings) -> Iterator[Note]:
    yield from found.doubts("the model")
    settled = [pole for pole in found.poles if pole.settled]
    if uncounted := [pole.value for pole in settled if not pole.multiplicity]:
        yield Shortfall.UNCOUNTED_POLES.note(poles=format_poles(with_conjugates(uncounted)))
    if hidden := [pole.value for pole in settled if pole.grows and pole.seen < pole.multiplicity]:
        yield Shortfall.HIDDEN_POLES.note(poles=format_poles(with_conjugates(hidden)))
