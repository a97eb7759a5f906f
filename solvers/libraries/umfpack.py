"""SuiteSparse's UMFPACK, through scikit-umfpack."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import OutOfMemoryError, SingularShiftError, SolveError
from ..fill import require_fit, shortage
from ..interface import Array, Pencil, Sparse
from ..threads import survive_forks
from .ordering import OrderedPencil, Scaled, nested_dissection

# From umfpack.h, which the binding exports only in part: keep the order that we applied.
_ORDERING, _ORDERING_NONE = 10, 5


@dataclass(frozen=True)
class Umfpack:
    """Sparse LU by UMFPACK. Needs the ``umfpack`` extra."""

    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil)


class _Solver:
    name = "umfpack"

    def __init__(self, pencil: Pencil, careful: bool = False) -> None:
        from scikits import umfpack

        survive_forks()
        require_fit(pencil, 0.0, self.name)
        self._library, self._original = umfpack, pencil
        self._careful, self.reason = careful, "partial pivoting" if careful else ""
        self._pencil = OrderedPencil(pencil, None if careful else nested_dissection(pencil))
        self._analyses: dict[str, _Analysis] = {}

    def safer(self) -> "_Solver | None":
        return None if self._careful else _Solver(self._original, careful=True)

    def factorize(self, shift: complex) -> "_Factors":
        require_fit(self._original, shift, self.name)
        matrix, scaled = self._pencil.at(shift)
        # Always the 64-bit routines: the others stop at 2 GB, and save only a little memory.
        family = "zl" if shift.imag else "dl"
        try:
            if family not in self._analyses:
                self._analyses[family] = _Analysis(self._library, family, matrix, self._careful)
            return _Factors(self._analyses[family], matrix, scaled, shift)
        except OutOfMemoryError as error:
            raise shortage(self._original, shift, self.name) from error

    def release(self) -> None:
        self._analyses.clear()


def _parts(values: Array) -> tuple[Array, ...]:
    """UMFPACK takes real and imaginary parts as separate arrays."""
    return (values.real.copy(), values.imag.copy()) if np.iscomplexobj(values) else (values,)


class _Analysis:
    """The symbolic factorization that all real shifts, or all complex ones, share."""

    def __init__(self, library: Any, family: str, matrix: Sparse, careful: bool) -> None:
        context = library.UmfpackContext(family)
        self.library, self.call, self.control = library, context.funs, context.control
        if careful:
            self.control[library.UMFPACK_STRATEGY] = library.UMFPACK_STRATEGY_UNSYMMETRIC
            self.control[library.UMFPACK_PIVOT_TOLERANCE] = 1
        else:
            self.control[library.UMFPACK_STRATEGY] = library.UMFPACK_STRATEGY_SYMMETRIC
            self.control[_ORDERING] = _ORDERING_NONE
        self.control[library.UMFPACK_IRSTEP] = 0  # The cache refines, and only when it must.
        self.control[library.UMFPACK_PRL] = 0  # The binding turns printing on.
        self.info = context.info
        self.pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        status, self.symbolic = self.call.symbolic(
            *matrix.shape, *self.pattern, *_parts(matrix.data), self.control, self.info
        )
        self.check(status, "in its analysis")
        weakref.finalize(self, self.call.free_symbolic, self.symbolic)

    def check(self, status: int, where: str) -> None:
        if status == self.library.UMFPACK_WARNING_singular_matrix:
            raise SingularShiftError(f"the pencil is singular {where}")
        if status == self.library.UMFPACK_ERROR_out_of_memory:
            raise OutOfMemoryError(f"UMFPACK ran out of memory {where}; try the amg solver")
        if status < 0:
            raise SolveError(f"UMFPACK failed {where}: {self.library.umfStatus[status]}")


class _Factors:
    def __init__(self, analysis: _Analysis, matrix: Sparse, scaled: Scaled, shift: complex) -> None:
        self._analysis, self._scaled, self._where = analysis, scaled, f"at shift {shift:.6g}"
        self._matrix = (*analysis.pattern, *_parts(matrix.data))
        info, library = analysis.info, analysis.library
        status, self._numeric = analysis.call.numeric(
            *self._matrix, analysis.symbolic, analysis.control, info
        )
        if status >= 0:
            self.release = weakref.finalize(self, analysis.call.free_numeric, self._numeric)
        analysis.check(status, self._where)
        size = info[library.UMFPACK_NUMERIC_SIZE] * info[library.UMFPACK_SIZE_OF_UNIT]
        self.nbytes = int(size + matrix.data.nbytes)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        analysis = self._analysis
        # UMFPACK_At would conjugate.
        mode = analysis.library.UMFPACK_Aat if transpose else analysis.library.UMFPACK_A

        def inner(block: Array) -> Array:
            for column in block.T:
                x = _parts(np.zeros_like(column))
                arguments = (*x, *_parts(column), self._numeric, analysis.control, analysis.info)
                analysis.check(analysis.call.solve(mode, *self._matrix, *arguments), self._where)
                column[:] = x[0] if len(x) == 1 else x[0] + 1j * x[1]
            return block

        return self._scaled.solve(inner, rhs, transpose)
