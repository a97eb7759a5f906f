"""MUMPS over MPI, through PyMUMPS. The factors are spread over the ranks."""

import itertools
import platform
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import OutOfMemoryError, SingularShiftError, SolveError
from ..fill import require_fit
from ..interface import Array, Pencil, Sparse
from ..threads import survive_forks
from .mpi import collective, communicator
from .ordering import OrderedPencil, Scaled, nested_dissection

_ANALYZE, _FACTORIZE, _SOLVE = 1, 2, 3
# Positions in ICNTL and INFO, counted from 1 as in the manual.
_PIVOT_THRESHOLD = 1  # In CNTL.
_MATCHING, _ORDERING, _TRANSPOSE, _WORKSPACE, _OUT_OF_CORE = 6, 7, 9, 14, 22
_FACTOR_ENTRIES, _MEGABYTES = 9, 16
_MORE_WORKSPACE, _SINGULAR, _OUT_OF_MEMORY = (-8, -9, -11, -14, -17, -20), (-6, -10), (-5, -7, -13)
_DISK, _AUTOMATIC, _GIVEN = -90, 7, 1
_SYMMETRIC, _RETRIES = 2, 8

# The MUMPS instances of this rank. Every rank holds the same keys.
_instances: dict[int, Any] = {}
_keys = itertools.count()


@dataclass(frozen=True)
class Mumps:
    """Sparse LU by MUMPS, on all ranks of an MPI job or in one process. Needs the ``mumps`` extra.

    Parameters
    ----------
    out_of_core
        Keep the factors on disk, in the folder that ``MUMPS_OOC_TMPDIR`` names, or else ``/tmp``.
    workspace
        Percent of workspace above MUMPS's estimate. It is doubled whenever MUMPS asks for more.
    """

    out_of_core: bool = False
    workspace: int = 30
    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil, self)


class _Solver:
    name = "mumps"

    def __init__(self, pencil: Pencil, options: Mumps, careful: bool = False) -> None:
        import mumps  # noqa: F401  (Fail here, and not in the middle of a collective call.)

        self.reason = (
            f"{communicator().size} MPI rank(s)" + ", matching and partial pivoting" * careful
        )
        survive_forks()
        self._original, self._careful = pencil, careful
        order = None if careful else nested_dissection(pencil)
        self._pencil = OrderedPencil(pencil, order, triangle=not careful)
        self._options, self._workspace = options, options.workspace
        # An instance holds one factorization. An evicted one keeps its analysis for the next shift.
        self._idle: dict[bool, list[int]] = {False: [], True: []}

    def safer(self) -> "_Solver | None":
        return None if self._careful else _Solver(self._original, self._options, careful=True)

    def factorize(self, shift: complex) -> "_Factors":
        if communicator().size == 1 and not self._options.out_of_core:
            require_fit(self._original, shift, self.name, halved=self._pencil.triangle)
        if self._careful:  # A matching depends on the values, so no analysis serves twice.
            self.release()
        matrix, scaled = self._pencil.at(shift)
        complex_shift, where = bool(shift.imag), f"at shift {shift:.6g}"
        _discard(self._idle[not complex_shift])  # It still holds its last factors.
        idle = self._idle[complex_shift]
        status, key = 0, idle.pop() if idle else next(_keys)
        if key not in _instances:
            status = collective(
                _analyze,
                key,
                complex_shift,
                self._options.out_of_core,
                self._careful,
                self._pencil.triangle,
                matrix=matrix,
            )
        for _ in range(_RETRIES if status >= 0 else 0):
            status, sizes = collective(_factorize, key, self._workspace, values=matrix.data)
            if status not in _MORE_WORKSPACE:
                break
            self._workspace = max(20, 2 * self._workspace)
        if status < 0:
            _discard([key])
        _check(status, where)
        return _Factors(key, scaled, idle, sizes, matrix.dtype.itemsize, where)

    def release(self) -> None:
        for idle in self._idle.values():
            _discard(idle)


class _Factors:
    def __init__(
        self,
        key: int,
        scaled: Scaled,
        idle: list[int],
        sizes: list[tuple[str, int, int]],
        itemsize: int,
        where: str,
    ) -> None:
        self._key, self._scaled, self._idle, self._where = key, scaled, idle, where
        # MUMPS gives a count too large for 32 bits as negative millions.
        self.rank_bytes = tuple(
            max(entries, -1_000_000 * entries) * itemsize for _, entries, _ in sizes
        )
        # The cache's budget is this machine's memory, so only the ranks on it count.
        self.nbytes = sum(
            max(size, 1) * 1_000_000 for host, _, size in sizes if host == sizes[0][0]
        )

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        def inner(block: Array) -> Array:
            _check(collective(_solve, self._key, transpose, rhs=block), self._where)
            return block

        return self._scaled.solve(inner, rhs, transpose)

    def release(self) -> None:
        _discard(self._idle)
        self._idle.append(self._key)


def _discard(keys: list[int]) -> None:
    while keys:
        collective(_destroy, keys.pop())


def _check(status: int, where: str) -> None:
    if status in _SINGULAR:
        raise SingularShiftError(f"the pencil is singular {where}")
    if status in _OUT_OF_MEMORY + _MORE_WORKSPACE:
        raise OutOfMemoryError(
            f"MUMPS ran out of memory {where} (error {status}); use more machines, or "
            "Mumps(out_of_core=True)"
        )
    if status == _DISK:
        raise SolveError(
            f"MUMPS could not write its out-of-core files {where}; set MUMPS_OOC_TMPDIR to a "
            "folder that exists, can be written and has room"
        )
    if status < 0:
        raise SolveError(f"MUMPS failed {where} with error {status}")


# Every rank runs the functions below. Only rank 0 passes the keyword arguments.


def _run(instance: Any, job: int) -> int:
    """Return MUMPS's status, which is the same on all ranks."""
    try:
        instance.run(job)
    except RuntimeError:
        return int(instance.get_infog(1))
    return 0


def _analyze(
    world: Any,
    key: int,
    is_complex: bool,
    out_of_core: bool,
    careful: bool,
    triangle: bool,
    matrix: Sparse = None,
) -> int:
    import mumps

    context = mumps.ZMumpsContext if is_complex else mumps.DMumpsContext
    instance = _instances[key] = context(sym=_SYMMETRIC * triangle, comm=world)
    instance.set_silent()
    instance.set_icntl(_OUT_OF_CORE, int(out_of_core))
    instance.set_icntl(_MATCHING, _AUTOMATIC if careful else 0)
    instance.set_icntl(_ORDERING, _AUTOMATIC if careful else _GIVEN)
    if careful:
        instance.set_cntl(_PIVOT_THRESHOLD, 1.0)
    if matrix is not None:
        entries = matrix.tocoo()
        instance.set_shape(matrix.shape[0])
        rows, columns = (index.astype(np.int32) + 1 for index in entries.coords)
        instance.set_centralized_assembled(rows, columns, entries.data)
        instance.order = np.arange(1, matrix.shape[0] + 1, dtype=np.int32)  # Already applied.
        instance.id.perm_in = instance.cast_array(instance.order)
    return _run(instance, _ANALYZE)


def _factorize(
    world: Any, key: int, workspace: int, values: Array | None = None
) -> tuple[int, Any]:
    instance = _instances[key]
    instance.set_icntl(_WORKSPACE, workspace)
    instance.set_centralized_assembled_values(values)
    status = _run(instance, _FACTORIZE)
    sizes = platform.node(), instance.get_info(_FACTOR_ENTRIES), instance.get_info(_MEGABYTES)
    return status, world.gather(sizes)


def _solve(_: Any, key: int, transpose: bool, rhs: Array | None = None) -> int:
    instance = _instances[key]
    instance.set_icntl(_TRANSPOSE, 0 if transpose else 1)
    if rhs is not None:
        instance.id.lrhs, instance.id.nrhs = rhs.shape
        instance.id.rhs = instance.cast_array(rhs)
    return _run(instance, _SOLVE)


def _destroy(_: Any, key: int) -> None:
    _instances.pop(key).destroy()
