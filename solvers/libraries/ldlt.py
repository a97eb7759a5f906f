"""Sparse LDLᵀ by ``rslab``, for symmetric pencils."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import OutOfMemoryError, SingularShiftError
from ..interface import Array, Pencil, Solver, multipliers
from ..memory import address_space, available_bytes
from ..threads import spare_cores
from .ordering import OrderedPencil, Scaled
from .superlu import SuperLU

# The library ends the process if an allocation fails, so this much must be left beside its plan.
_HEADROOM = 60e6
# It cannot put off the zero pivot of a multiplier. That is raised to this, and solves are refined.
_LEAST_PIVOT = 1e-8


@dataclass(frozen=True)
class Ldlt:
    """LDLᵀ on all cores, for symmetric pencils such as those of 3D solids. Others get SuperLU."""

    quadratic = True

    def __call__(self, pencil: Pencil) -> Solver:
        return _Solver(pencil) if pencil.symmetric else SuperLU()(pencil)


class _Solver:
    name = "ldlt"

    def __init__(self, pencil: Pencil) -> None:
        import rslab

        self._library, self._original = rslab, pencil
        self._pencil = OrderedPencil(pencil, None, triangle=True)
        self._analysis: Any = None
        self._floor = _LEAST_PIVOT if multipliers(pencil).any() else None

    def safer(self) -> Solver:
        return SuperLU()(self._original)

    def factorize(self, shift: complex) -> "_Factors":
        matrix, scaled = self._pencil.at(shift)
        threads = spare_cores()
        if self._analysis is None:
            _require(_HEADROOM + 100 * matrix.nnz * (address_space() < np.inf))
            self._analysis = self._library.analyze(
                matrix, "ldlt", ordering="metis", threads=threads
            )
        plan = self._analysis.memory_plan(matrix.dtype.name, threads=threads)
        _require(_HEADROOM + plan["peak_bytes"])
        try:
            factors = self._analysis.factor(
                matrix.data, threads=threads, preconditioner=self._floor
            )
        except RuntimeError as error:
            raise SingularShiftError(f"the pencil is singular at shift {shift:.6g}") from error
        return _Factors(factors, scaled, int(plan["resident_bytes"]), bool(self._floor))


def _require(needed: float) -> None:
    if needed > (free := available_bytes()):
        raise OutOfMemoryError(
            f"out of memory: an ldlt factorization needs about {needed / 1e9:.2g} GB, and "
            f"{free / 1e9:.2g} GB is free; allow more, or use the amg or mumps solver"
        )


class _Factors:
    def __init__(self, factors: Any, scaled: Scaled, nbytes: int, refine: bool) -> None:
        self._refine = refine
        self._factors, self._scaled, self.nbytes = factors, scaled, nbytes
        self.definite = not (refine or any(factors.inertia[1:]))

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        def refined(block: Array) -> Array:
            return np.transpose([self._factors.solve(b, refine=2) for b in block.T])

        inner = refined if self._refine else self._factors.solve_many
        return self._scaled.solve(inner, rhs, transpose)
