"""SciPy's SuperLU, on a fill-reducing order that is computed once."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import structural_rank

from ..errors import OutOfMemoryError, SingularShiftError
from ..fill import predict, require_fit
from ..interface import Array, Pencil, Sparse
from .condensation import Condensed, condense, independent_set, safe_pivots
from .ordering import OrderedPencil, Scaled, nested_dissection
from .owned_lu import OwnedLU

# A Schur complement with more entries than this, against the matrix, is ordered worse than the
# whole would be. Bilinear elements give one.
_DENSEST = 1.25


@dataclass(frozen=True)
class SuperLU:
    """Sparse LU by SuperLU. Always installed.

    Parameters
    ----------
    pivot_threshold
        A diagonal pivot is kept if it is at least this fraction of the largest in its column.
        Small values keep the fill low; 1 is partial pivoting.
    """

    pivot_threshold: float = 1e-3

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil, self.pivot_threshold)


class _Solver:
    """On a flat mesh, an independent set goes first and the rest by minimum degree.

    That fills about as much as nested dissection, which all other graphs get, and comes with the
    first factorization at a tenth of the price.
    """

    name = "superlu"
    concurrent = True

    def __init__(self, pencil: Pencil, pivot_threshold: float) -> None:
        require_fit(pencil, 0.0, self.name)
        self._pencil, self._pivot_threshold = pencil, pivot_threshold
        flat = not pencil.constraints and predict(pencil).flat
        self._ordered = OrderedPencil(pencil, None if flat else nested_dissection(pencil))
        self._independent = independent_set(pencil.graph) if flat else None
        self._minimum_degree: Array | None = None

    def factorize(self, shift: complex) -> "_Factors":
        require_fit(self._pencil, shift, self.name)
        matrix, scaled = self._ordered.at(shift)
        if self._independent is None:
            return _Factors(scaled, self._lu(matrix, shift, "NATURAL"))
        eliminated = self._independent & safe_pivots(matrix, self._pivot_threshold)
        order = self._minimum_degree
        kept = np.flatnonzero(~eliminated) if order is None else order[~eliminated[order]]
        complement, condensed = condense(matrix, np.flatnonzero(eliminated), kept)
        if order is None and complement.nnz > _DENSEST * matrix.nnz:
            self._independent[:] = False
            return self.factorize(shift)
        del matrix
        lu = self._lu(complement, shift, "MMD_AT_PLUS_A" if order is None else "NATURAL")
        if order is None:
            self._minimum_degree = np.r_[np.flatnonzero(eliminated), kept[lu.order()]]
        return _Factors(scaled, lu, condensed)

    def _lu(self, matrix: Sparse, shift: complex, ordering: str) -> OwnedLU:
        singular = SingularShiftError(f"the pencil is singular at shift {shift:.6g}")
        if not matrix.diagonal().all() and structural_rank(matrix.T) < matrix.shape[0]:
            raise singular  # SuperLU would crash the interpreter.
        try:
            return OwnedLU(
                matrix,
                permc_spec=ordering,
                diag_pivot_thresh=self._pivot_threshold,
                # Narrow panels suit the small supernodes of a flat mesh.
                panel_size=4 if predict(self._pencil).flat else 16,
                relax=1,
                options={"SymmetricMode": True, "Equil": False},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise singular from error
            raise OutOfMemoryError(
                f"SuperLU ran out of memory at shift {shift:.6g}; try the amg or mumps solver"
            ) from error


class _Factors:
    def __init__(self, scaled: Scaled, lu: OwnedLU, condensed: Condensed | None = None) -> None:
        self._scaled, self._lu, self._condensed = scaled, lu, condensed
        self.nbytes = lu.nbytes + (condensed.nbytes if condensed else 0)
        self.release = lu.release

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        inner = partial(self._lu.solve, transpose=transpose)
        if self._condensed:
            inner = partial(self._condensed.solve, inner, transpose=transpose)
        return self._scaled.solve(inner, rhs, transpose)
