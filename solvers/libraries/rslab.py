"""Sparse LDLᵀ and LU by ``rslab``."""

import os
import threading
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ..errors import OutOfMemoryError, SingularShiftError
from ..fill import predict
from ..interface import Array, Pencil, Solver, Sparse, multipliers
from ..memory import address_space, available_bytes
from ..threads import spare_cores
from .condensation import Condensed, condense, independent_set, is_worthwhile, safe_pivots
from .ordering import OrderedPencil, Scaled
from .superlu import SuperLU

# The library ends the process if an allocation fails, so this much must be left beside its plan.
_HEADROOM = 60e6
# It cannot put off the zero pivot of a multiplier. That is raised to this, and solves are refined.
_LEAST_PIVOT = 1e-8
# An unknown is condensed out if its pivot is this share of its column.
_SAFE = 1e-3
_LDLT: dict[str, Any] = {"path": "ldlt"}
_LU: dict[str, Any] = {"path": "lu", "matching": False}
# A flat mesh has small supernodes, which it does not pay to pad.
_FLAT_MESH: dict[str, Any] = {"ordering": "amf", "nemin": 4}
_SOLID: dict[str, Any] = {"ordering": "metis"}
# It keeps one pool of threads for each count. This holds the process that started each.
_pools: dict[int, int] = {}


@dataclass(frozen=True)
class Rslab:
    """LDLᵀ or LU on all cores. An unsymmetric pencil with constraints is left to SuperLU."""

    quadratic = True

    def __call__(self, pencil: Pencil) -> Solver:
        return _Solver(pencil) if takes(pencil) else SuperLU()(pencil)


def takes(pencil: Pencil) -> bool:
    return not multipliers(pencil).any() or pencil.symmetric


class _Solver:
    """A flat mesh is ordered by minimum fill, and any other by nested dissection."""

    name = "rslab"
    concurrent = True

    def __init__(self, pencil: Pencil) -> None:
        import rslab

        if "RLA_LOG" not in os.environ:  # Else it prints what we handle ourselves.
            rslab.set_log_level("error")
        self._library, self._original, self._flat = rslab, pencil, predict(pencil).flat
        self._pencil = OrderedPencil(pencil, None, triangle=True)
        self._floor = _LEAST_PIVOT if multipliers(pencil).any() else None
        condensed = self._flat and not self._pencil.triangle
        self._independent = independent_set(pencil.graph) if condensed else None
        self._analysis: Any = None
        self._pattern: tuple[Array, Array] | None = None
        self._lock = threading.Lock()  # One factorization has all the cores.

    def safer(self) -> Solver:
        return SuperLU()(self._original)

    def factorize(self, shift: complex) -> "_Factors":
        (matrix, scaled), condensed = self._pencil.at(shift), None
        if self._independent is not None:
            gone = self._independent & safe_pivots(matrix, _SAFE)
            complement, condensed = condense(matrix, np.flatnonzero(gone), np.flatnonzero(~gone))
            if not is_worthwhile(complement, matrix):
                self._independent = None
                return self.factorize(shift)
            (matrix := complement).sort_indices()
        with self._lock:
            factors, nbytes = self._numeric(matrix, shift)
        return _Factors(factors, scaled, condensed, nbytes, bool(self._floor))

    def _numeric(self, matrix: Sparse, shift: complex) -> tuple[Any, int]:
        threads, pattern = _threads(), (matrix.indptr, matrix.indices)
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            _require(_HEADROOM + 100 * matrix.nnz * (address_space() < np.inf))
            options = _FLAT_MESH if self._flat else _SOLID
            options = options | (_LDLT if self._pencil.triangle else _LU)
            self._analysis = self._library.analyze(matrix, threads=threads, **options)
            self._pattern = pattern
        plan = self._analysis.memory_plan(matrix.dtype.name, threads=threads)
        _require(_HEADROOM + plan["peak_bytes"])
        try:
            factors = self._analysis.factor(
                matrix.data, threads=threads, preconditioner=self._floor
            )
        except RuntimeError as error:
            raise SingularShiftError(f"the pencil is singular at shift {shift:.6g}") from error
        return factors, int(plan["resident_bytes"])


def _threads() -> int:
    """Return a count whose pool is alive: one that was started before a fork would hang."""
    return next(n for n in count(spare_cores()) if _pools.setdefault(n, os.getpid()) == os.getpid())


def _require(needed: float) -> None:
    if needed > (free := available_bytes()):
        raise OutOfMemoryError(
            f"out of memory: an rslab factorization needs about {needed / 1e9:.2g} GB, and "
            f"{free / 1e9:.2g} GB is free; allow more, or use the amg or mumps solver"
        )


class _Factors:
    def __init__(
        self, factors: Any, scaled: Scaled, condensed: Condensed | None, nbytes: int, refine: bool
    ) -> None:
        self._factors, self._scaled, self._condensed = factors, scaled, condensed
        self._refine = refine
        self._symmetric = hasattr(factors, "inertia")
        self.nbytes = nbytes + (condensed.nbytes if condensed else 0)
        self.definite = self._symmetric and not (refine or any(factors.inertia[1:]))

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        inner = partial(self._solve, transpose=transpose and not self._symmetric)
        if self._condensed:
            inner = partial(self._condensed.solve, inner, transpose=transpose)
        return self._scaled.solve(inner, rhs, transpose)

    def _solve(self, block: Array, transpose: bool) -> Array:
        if transpose:  # It has no block form of this.
            return np.transpose([self._factors.solve_transpose(b) for b in block.T])
        if self._refine:
            return np.transpose([self._factors.solve(b, refine=2) for b in block.T])
        return np.asarray(self._factors.solve_many(block))
