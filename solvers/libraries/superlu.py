"""SciPy's SuperLU, on a fill-reducing order that is computed once."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from ..errors import OutOfMemoryError, SingularShiftError
from ..fill import predict, require_fit, shortage
from ..interface import Array, Pencil, Sparse, multipliers
from .condensation import Condensed, condense, independent_set, is_worthwhile, safe_pivots
from .ordering import OrderedPencil, Scaled, nested_dissection
from .owned_lu import OwnedLU

# SuperLU reserves 30 times the entries of the matrix, and counts that in 32 bits.
MOST_ENTRIES = 2**31 // 30
# With more than this share of the pivots off the diagonal, a symmetric order would bound no fill.
_WEAK = 0.05
# Weak pivots will do if they change no equation by more than this share.
_BACKWARD_ERROR = 1e-10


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
    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil, self.pivot_threshold)


class _Solver:
    """On a flat mesh, an independent set goes first and the rest by minimum degree.

    That fills about as much as nested dissection, which all other graphs get, and comes with the
    first factorization at a tenth of the price.
    """

    name = "superlu"
    concurrent = True

    def __init__(self, pencil: Pencil, pivot_threshold: float, careful: bool = False) -> None:
        if pencil.entries > MOST_ENTRIES:
            raise OutOfMemoryError(
                f"SuperLU takes at most {MOST_ENTRIES:,} matrix entries, and this pencil has "
                f"{pencil.entries:,}; use the pardiso, umfpack, mumps or amg solver"
            )
        require_fit(pencil, 0.0, self.name)
        self._pencil, self._pivot_threshold, self._careful = pencil, pivot_threshold, careful
        self.reason = "partial pivoting" if careful else ""
        flat = not (careful or multipliers(pencil).any()) and predict(pencil).flat
        order = None if flat or careful else nested_dissection(pencil)
        self._ordered = OrderedPencil(pencil, order)
        self._independent = independent_set(pencil.graph) if flat else None
        self._minimum_degree: Array | None = None
        self._regular_pattern = (0, b"")

    def safer(self) -> "_Solver | None":
        """Pivot freely, on an order of the columns that bounds the fill whatever the pivots."""
        return None if self._careful else _Solver(self._pencil, 1.0, careful=True)

    def factorize(self, shift: complex) -> "_Factors":
        require_fit(self._pencil, shift, self.name)
        if not self._careful and (factors := self._in_symmetric_order(shift)):
            return factors
        matrix, scaled = self._ordered.at(shift)
        return _Factors(scaled, self._lu(matrix, shift, "COLAMD", 1.0))

    def _in_symmetric_order(self, shift: complex) -> "_Factors | None":
        """Where the diagonal is weak, pivot on it regardless, and give up if that loses digits."""
        (matrix, scaled), condensed = self._ordered.at(shift), None
        safe = safe_pivots(matrix, self._pivot_threshold)
        weak = np.mean(~safe & (matrix.diagonal() != 0)) > _WEAK
        order, ordering = self._minimum_degree, "NATURAL"
        if self._independent is not None:
            eliminated = self._independent & safe
            kept = np.flatnonzero(~eliminated) if order is None else order[~eliminated[order]]
            complement, condensed = condense(matrix, np.flatnonzero(eliminated), kept)
            if order is None:
                if not (is_worthwhile(complement, matrix) and complement.nnz <= MOST_ENTRIES):
                    self._independent[:] = False
                    return self._in_symmetric_order(shift)
                ordering = "MMD_AT_PLUS_A"
            matrix = complement
        try:
            lu = self._lu(matrix, shift, ordering, 0.0 if weak else self._pivot_threshold)
        except SingularShiftError:
            if weak:
                return None
            raise
        if ordering != "NATURAL":  # That order would not suit a larger set.
            self._independent = eliminated
            self._minimum_degree = np.r_[np.flatnonzero(eliminated), kept[lu.order()]]
        factors = _Factors(scaled, lu, condensed)
        return None if weak and not _is_accurate(factors, self._pencil.at(shift)) else factors

    def _lu(self, matrix: Sparse, shift: complex, ordering: str, threshold: float) -> OwnedLU:
        singular = SingularShiftError(f"the pencil is singular at shift {shift:.6g}")
        if not (matrix.diagonal().all() or self._has_pivots(matrix)):
            raise singular  # SuperLU would crash the interpreter.
        try:
            return OwnedLU(
                matrix,
                permc_spec=ordering,
                diag_pivot_thresh=threshold,
                # Narrow panels suit the small supernodes of a flat mesh.
                panel_size=4 if predict(self._pencil).flat else 16,
                relax=1,
                options={"SymmetricMode": ordering != "COLAMD", "Equil": False},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise singular from error
            raise shortage(self._pencil, shift, self.name) from error

    def _has_pivots(self, matrix: Sparse) -> bool:
        pattern = matrix.nnz, (matrix.data == 0).tobytes()
        if self._independent is None and pattern == self._regular_pattern:
            return True
        if regular := _structural_rank(matrix) == matrix.shape[0]:
            self._regular_pattern = pattern
        return regular


def _is_accurate(factors: "_Factors", matrix: Sparse) -> bool:
    rhs = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
    with np.errstate(all="ignore"):
        x = factors.solve(rhs.copy())
        return bool((abs(matrix @ x - rhs) <= _BACKWARD_ERROR * (abs(matrix) @ abs(x))).all())


def _structural_rank(matrix: Sparse) -> int:
    """Match columns to rows, as a flow. SciPy's own matching never returns on some circuits."""
    n = matrix.shape[0]
    ones = np.ones((n, 1), np.int32)
    layers = sp.block_diag([ones.T, (matrix != 0).astype(np.int32), ones], format="coo")
    # Shifted by one place, each layer leads to the next: source, rows, columns, sink.
    network = sp.csr_array((layers.data, (layers.row, layers.col + 1)), (2 * n + 2,) * 2)
    return int(maximum_flow(network, 0, 2 * n + 1).flow_value)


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
