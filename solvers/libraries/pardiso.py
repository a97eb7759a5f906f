"""Intel MKL's PARDISO, through ctypes."""

import ctypes
import ctypes.util
import importlib.metadata
import os
import sys
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import OutOfMemoryError, SingularShiftError, SolveError
from ..fill import require_fit, shortage
from ..interface import Array, Factors, Pencil, Sparse
from ..memory import address_space
from ..threads import cores, survive_forks
from .ordering import OrderedPencil, Scaled, nested_dissection
from .superlu import SuperLU

# Matrix types, by whether the matrix is symmetric and whether it is complex.
_KINDS = {(False, False): 11, (False, True): 13, (True, False): -2, (True, True): 6}
_ANALYZE, _FACTORIZE, _SOLVE, _FREE_FACTORS, _FREE_ALL = 11, 22, 33, 0, -1
# Positions in iparm, counted from 0.
_NO_DEFAULTS, _ORDERING, _GIVEN_ORDER, _PERTURBATION, _SCALING, _TRANSPOSE = 0, 1, 4, 9, 10, 11
_MATCHING, _PERTURBED_PIVOTS, _PERMANENT_KB, _FACTOR_KB, _ZERO_BASED = 12, 13, 15, 16, 34
_METIS, _BUNCH_KAUFMAN = 2, 20
_OUT_OF_MEMORY, _ZERO_PIVOT = (-2, -9), (-4, -7)
# A residual that iterative refinement can still remove.
_HARMLESS = 1e-2
# MKL ends the process if it cannot map its libraries.
_OWN_BYTES = 6e8
# Where conda and oneAPI keep the library.
_LAYOUTS = ("lib/libmkl_rt.*", "lib/intel64/libmkl_rt.*", "Library/bin/mkl_rt*.dll", "bin/mkl_rt*")


@cache
def _library() -> Any:
    if address_space() < _OWN_BYTES:
        raise MemoryError(f"MKL itself needs {_OWN_BYTES / 1e9:.2g} GB of what ulimit allows")
    for path in _places():
        with suppress(OSError):
            library = ctypes.CDLL(path)
            survive_forks()
            return library
    raise ImportError("MKL was not found: not from pip, in a conda environment or under MKLROOT")


def _places() -> Iterator[str]:
    with suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("mkl") or []:
            if "mkl_rt" in file.name and not file.name.endswith(".lib"):
                yield str(file.locate())
    for root in filter(None, [sys.prefix, *map(os.environ.get, ("CONDA_PREFIX", "MKLROOT"))]):
        for pattern in _LAYOUTS:
            yield from map(str, sorted(Path(root).glob(pattern)))
    if found := ctypes.util.find_library("mkl_rt"):
        yield found


@dataclass(frozen=True)
class Pardiso:
    """Sparse LU or LDLᵀ by PARDISO, on all cores. Needs the ``pardiso`` extra, and x86-64."""

    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil)


class _Solver:
    """PARDISO pivots only within supernodes. Where that is not enough, it first matches the rows.

    A matching depends on the values, so each shift then needs an analysis of its own.
    """

    name = "pardiso"

    def __init__(self, pencil: Pencil, matching: bool = False) -> None:
        _library()
        require_fit(pencil, 0.0, self.name, halved=pencil.symmetric)
        self._original, self._matching = pencil, matching
        order = None if matching else nested_dissection(pencil)
        self._pencil = OrderedPencil(pencil, order, triangle=not matching)
        # A handle holds one factorization. An evicted one keeps its analysis for the next shift.
        self._idle: dict[int, list[_Handle]] = defaultdict(list)

    @property
    def reason(self) -> str:
        return "weighted matching" if self._matching else ""

    def safer(self) -> "_Solver | None":
        return None if self._matching else _Solver(self._original, matching=True)

    def factorize(self, shift: complex) -> Factors:
        require_fit(self._original, shift, self.name, halved=self._pencil.triangle)
        try:
            return self._factorize(shift, self._matching)
        except OutOfMemoryError as error:
            raise shortage(self._original, shift, self.name) from error
        except SingularShiftError:
            pass
        if not self._matching:
            with suppress(SingularShiftError):
                factors = self._factorize(shift, matching=True)
                self._matching = True
                return factors
        # It takes a pivot below 1e-13 for zero. Only free pivoting tells that from a small one.
        return SuperLU()(self._original).factorize(shift)

    def _factorize(self, shift: complex, matching: bool) -> "_Factors":
        matrix, scaled = self._pencil.at(shift)
        kind = _KINDS[self._pencil.triangle, bool(shift.imag)]
        idle = [] if matching else self._idle[kind]
        handle = idle.pop() if idle else _Handle(kind, matrix, matching)
        handle.values, handle.where = matrix.data, f"at shift {shift:.6g}"
        handle.run(_FACTORIZE)
        if handle.options[_PERTURBED_PIVOTS] and not handle.solves(matrix, self._pencil.triangle):
            raise SingularShiftError(f"the pencil is singular {handle.where}")
        return _Factors(handle, scaled, idle, self._pencil.triangle)

    def release(self) -> None:
        for handles in self._idle.values():
            handles.clear()


class _Handle:
    """An analysed pattern. PARDISO reads our columns as rows, so it holds the transpose."""

    def __init__(self, kind: int, matrix: Sparse, matching: bool) -> None:
        self._state, self.options = np.zeros((2, 64), dtype=np.int64)
        self.options[[_NO_DEFAULTS, _ZERO_BASED, _ORDERING, _PERTURBATION]] = 1, 1, _METIS, 13
        self.options[_BUNCH_KAUFMAN] = 1
        self.options[[_SCALING, _MATCHING] if matching else _GIVEN_ORDER] = 1
        self._kind, self.values, self.where = kind, matrix.data, "in its analysis"
        self._pattern = [
            part.astype(np.int64)
            for part in (matrix.indptr, matrix.indices, np.arange(matrix.shape[0]))
        ]
        weakref.finalize(
            self, _call, self._state, kind, _FREE_ALL, np.empty(1), self._pattern, self.options
        )
        self.nbytes = matrix.data.nbytes + sum(part.nbytes for part in self._pattern)
        self.run(_ANALYZE)

    def run(self, phase: int, rhs: Array | None = None) -> Array:
        x, status = _call(
            self._state, self._kind, phase, self.values, self._pattern, self.options, rhs
        )
        if status in _OUT_OF_MEMORY:
            raise OutOfMemoryError(f"PARDISO ran out of memory {self.where}; try the amg solver")
        if status in _ZERO_PIVOT:
            raise SingularShiftError(f"the pencil is singular {self.where}")
        if status:
            raise SolveError(f"PARDISO failed {self.where} with error {status}")
        return x

    def solves(self, matrix: Sparse, triangle: bool) -> bool:
        """PARDISO replaces a zero pivot and goes on; only a residual shows any harm."""
        if triangle:
            matrix = matrix + sp.tril(matrix, -1).T
        rhs = np.random.default_rng(0).random((matrix.shape[0], 1)).astype(matrix.dtype)
        self.options[_TRANSPOSE] = 0 if triangle else 2
        return bool(abs(matrix @ self.run(_SOLVE, rhs) - rhs).max() < _HARMLESS)


def _call(
    state: Array,
    kind: int,
    phase: int,
    values: Array,
    pattern: list[Array],
    options: Array,
    rhs: Array | None = None,
) -> tuple[Array, int]:
    rhs = np.zeros((1, 1), values.dtype) if rhs is None else rhs
    x, status = np.empty_like(rhs, order="F"), np.zeros(1, np.int64)
    problem = (state, 1, 1, kind, phase, len(pattern[2]), values, *pattern)
    arguments = (*problem, rhs.shape[1], options, 0, rhs, x, status)
    arrays = [a if isinstance(a, np.ndarray) else np.array([a], np.int64) for a in arguments]
    library = _library()
    before = library.MKL_Set_Num_Threads_Local(min(cores(), library.MKL_Get_Max_Threads()))
    library.pardiso_64(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    library.MKL_Set_Num_Threads_Local(before)
    return x, int(status[0])


class _Factors:
    def __init__(
        self, handle: _Handle, scaled: Scaled, idle: list[_Handle], symmetric: bool
    ) -> None:
        self._symmetric = symmetric
        self._handle, self._scaled, self._idle = handle, scaled, idle
        self.nbytes = int(1024 * handle.options[[_PERMANENT_KB, _FACTOR_KB]].sum() + handle.nbytes)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        handle = self._handle
        handle.options[_TRANSPOSE] = 0 if transpose or self._symmetric else 2
        return self._scaled.solve(lambda block: handle.run(_SOLVE, block), rhs, transpose)

    def release(self) -> None:
        self._handle.run(_FREE_FACTORS)
        self._idle[:] = [self._handle]
