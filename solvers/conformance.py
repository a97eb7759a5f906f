"""The checks that every backend must pass, plug-ins included."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .constraints import saddle_point_pencil
from .errors import BackendError
from .interface import Backend, Pencil, Solver, release
from .registry import resolve

_ACCURACY = 1e-7
_SIDE = 20
_SHIFTS = (150.0, 30 + 80j, 12.0, 4e4, 5 - 20j)


def _grid(mass: bool) -> Pencil:
    """Convection-diffusion with an unstable pole near 6, large enough for several grid levels."""

    def stencil(*weights: float) -> sp.sparray:
        return sp.diags_array(list(weights), offsets=[-1, 0, 1], shape=(_SIDE, _SIDE))

    second, first = stencil(1.0, -2.0, 1.0) * (_SIDE + 1) ** 2, stencil(-1.0, 0.0, 1.0) * _SIDE
    line = stencil(1 / 6, 4 / 6, 1 / 6) if mass else sp.eye_array(_SIDE)
    E = sp.kron(line, line)
    return Pencil(sp.kron(line, second - 2 * first) + sp.kron(second, line) + 30 * E, E)


def _constrained() -> Pencil:
    pencil, count = _grid(mass=True), _SIDE**2 // 8
    J = sp.kron(sp.eye_array(count), [[1.0, -1.0, 0.5, 0, 0, 0, 0, 0]], format="csr")
    J.eliminate_zeros()
    return saddle_point_pencil(pencil.A, pencil.E, J)


_PENCILS: dict[str, Callable[[], Pencil]] = {
    "identity mass matrix": lambda: _grid(mass=False),
    "consistent mass matrix": lambda: _grid(mass=True),
    "constraints": _constrained,
}


def check_backend(backend: str | Backend, constraints: bool = True) -> None:
    """Raise a BackendError that names the first way in which a backend breaks the contract.

    Real, complex and indefinite shifts are solved with both transposes, for one right-hand side
    and for several, and compared with dense solves. Several factorizations are alive at once,
    and one is made after the others are released. Pass ``constraints=False`` for a backend that
    takes no saddle-point pencils.
    """
    for name, make in _PENCILS.items():
        pencil, original = make(), make()
        if pencil.constraints and not constraints:
            continue
        solver = resolve(backend)(pencil)
        for shifts in _SHIFTS, _SHIFTS[:2]:
            _check_shifts(solver, original, shifts, name)
        release(solver)
        if (pencil.A != original.A).nnz or (pencil.E != original.E).nnz:
            raise BackendError(f"with {name}: the backend changed the pencil")


def _check_shifts(solver: Solver, pencil: Pencil, shifts: tuple[complex, ...], name: str) -> None:
    rng = np.random.default_rng(0)
    for shift, factors in [(shift, solver.factorize(shift)) for shift in shifts]:
        where = f"with {name}, at shift {shift}"
        if not isinstance(factors.nbytes, int | np.integer) or factors.nbytes < 0:
            raise BackendError(f"{where}: nbytes is {factors.nbytes!r}, not a count of bytes")
        matrix = pencil.at(shift).toarray()
        for transpose, count in (False, 1), (True, 3), (False, 3), (True, 1):
            rhs = rng.standard_normal((pencil.size, count))
            if shift.imag:
                rhs = rhs + 1j * rng.standard_normal(rhs.shape)
            rhs[:, 2:] = 0
            expected = np.linalg.solve(matrix.T if transpose else matrix, rhs)
            x = np.asarray(factors.solve(rhs.copy(), transpose=transpose))
            case = f"{where}, transpose={transpose}"
            if x.shape != rhs.shape or x.dtype != rhs.dtype:
                raise BackendError(f"{case}: got {x.dtype} {x.shape} for {rhs.dtype} {rhs.shape}")
            error = np.linalg.norm(x - expected) / np.linalg.norm(expected)
            if not error <= _ACCURACY:
                raise BackendError(f"{case}: the solution has a relative error of {error:.1e}")
        release(factors)
