"""The checks that every backend must pass, plug-ins included."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .cache import FactorizationCache
from .checked import checked_factorize
from .constraints import saddle_point_pencil
from .errors import BackendError, SolveError
from .interface import Array, Backend, Pencil, Solver, release
from .registry import resolve

_ACCURACY = 1e-7
_SIDE, _DECADES = 20, 8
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


def _symmetric(pencil: Pencil) -> Pencil:
    return Pencil((pencil.A + pencil.A.T) / 2, pencil.E, pencil.constraints)


_PENCILS: dict[str, Callable[[], Pencil]] = {
    "identity mass matrix": lambda: _grid(mass=False),
    "consistent mass matrix": lambda: _grid(mass=True),
    "constraints": _constrained,
    "a symmetric pencil": lambda: _symmetric(_grid(mass=True)),
    "symmetric constraints": lambda: _symmetric(_constrained()),
}


def check_backend(backend: str | Backend, constraints: bool = True) -> None:
    """Raise a BackendError that names the first way in which a backend breaks the contract.

    Real, complex and indefinite shifts are solved with both transposes, for one right-hand side
    and for several, and compared with dense solves. Several factorizations are alive at once,
    and one is made after the others are released. Pass ``constraints=False`` for a backend that
    takes no saddle-point pencils.

    Then come a matrix that needs pivoting and a badly scaled one, with the refinement and the safer
    solvers that a reduction would use. Only an iterative backend may give up on those. Last, a
    singular matrix must give an error or a solution that shows it, and no plausible one.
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
    iterative = _check_singular(backend)
    rng = np.random.default_rng(0)
    plain, same = _grid(mass=True), np.ones((2, _SIDE**2))
    shuffled = rng.permutation(plain.size)
    for name, pencil, scales in (
        ("a matrix that needs pivoting", Pencil(plain.A[shuffled], plain.E[shuffled]), same),
        ("a badly scaled matrix", plain, 10 ** rng.uniform(-_DECADES, _DECADES, same.shape)),
    ):
        try:
            _check_scaled(backend, pencil, scales, name)
        except SolveError as error:
            if not iterative:
                raise BackendError(f"with {name}: {error}") from error


def _check_scaled(backend: str | Backend, pencil: Pencil, scales: Array, name: str) -> None:
    rows, columns = map(sp.diags_array, scales)
    rhs = np.random.default_rng(0).standard_normal(pencil.size)
    scaled = Pencil(rows @ pencil.A @ columns, rows @ pencil.E @ columns)
    with FactorizationCache(scaled, backend) as cache:
        for shift in _SHIFTS[:2]:
            expected = np.linalg.solve(pencil.at(shift).toarray(), rhs)
            x = columns @ cache.solve(shift, rows @ rhs)
            if not (error := np.linalg.norm(x - expected) / np.linalg.norm(expected)) <= _ACCURACY:
                raise BackendError(f"with {name}: the solution has a relative error of {error:.1e}")


def _check_singular(backend: str | Backend) -> bool:
    """Solve on a pole, and then beside it. Tell whether the backend is an iterative one."""
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(_SIDE, _SIDE))
    pencil = Pencil(sp.block_diag([line, [[0.0, 1.0], [1.0, 0.0]]]), sp.eye_array(_SIDE + 2))
    solver, rhs = resolve(backend)(pencil), np.ones((pencil.size, 1))
    try:
        size = abs(solver.factorize(1.0).solve(rhs.copy())).max()
    except Exception:
        size = np.inf
    if size < 1 / _ACCURACY:
        raise BackendError("with a singular matrix: it returned a plausible solution, and no error")
    factors = checked_factorize(solver, 20.0)
    if not np.allclose(pencil.at(20.0) @ factors.solve(rhs.copy()), rhs):
        raise BackendError("after a singular matrix: the next solution is wrong")
    release(factors)
    release(solver)
    return hasattr(factors, "solve_within") or hasattr(factors, "iterations")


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
