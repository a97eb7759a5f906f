"""SciPy's SuperLU, on a fill-reducing order that is computed once."""

import queue
import threading
import weakref
from dataclasses import dataclass
from typing import Any

from scipy.sparse.linalg import splu

from .errors import OutOfMemoryError, SingularShiftError
from .fill import predict, require_fit
from .interface import Array, Pencil, Sparse
from .ordering import OrderedPencil, Scaled, inverse_permutation, nested_dissection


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
    name = "superlu"
    concurrent = True

    def __init__(self, pencil: Pencil, pivot_threshold: float) -> None:
        require_fit(pencil, 0.0, self.name)
        self._pencil, self._pivot_threshold = pencil, pivot_threshold
        # On a flat mesh, minimum degree fills a tenth more than nested dissection, and comes with
        # the first factorization at a tenth of the price.
        flat = not pencil.constraints and predict(pencil).flat
        self._order = None if flat else nested_dissection(pencil)
        self._ordered = OrderedPencil(pencil, self._order)
        # Narrow panels suit the small supernodes of a flat mesh.
        self._panel = 4 if predict(pencil).flat else 16

    def factorize(self, shift: complex) -> "_Factors":
        require_fit(self._pencil, shift, self.name)
        if self._ordered.order is not self._order:
            self._ordered = OrderedPencil(self._pencil, self._order)
        matrix, scaled = self._ordered.at(shift)
        options = {
            "permc_spec": "MMD_AT_PLUS_A" if scaled.order is None else "NATURAL",
            "diag_pivot_thresh": self._pivot_threshold,
            "panel_size": self._panel,
            "relax": 1,
            "options": {"SymmetricMode": True, "Equil": False},
        }
        try:
            factors = _Factors(matrix, scaled, options)
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise SingularShiftError(f"the pencil is singular at shift {shift:.6g}") from error
            raise OutOfMemoryError(
                f"SuperLU ran out of memory at shift {shift:.6g}; try the amg or mumps solver"
            ) from error
        if self._order is None:
            self._order = factors.order()
        return factors


class _Factors:
    """An LU factorization with a thread of its own.

    SciPy frees a factorization only on the thread that made it, so one thread makes it, waits,
    and drops it. The caller meanwhile stays responsive to Ctrl-C.
    """

    def __init__(self, matrix: Sparse, scaled: Scaled, options: dict[str, Any]) -> None:
        self._scaled = scaled
        self._lu: list[Any] = []
        outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
        released = threading.Event()
        arguments = ([matrix], options, self._lu, outcome, released)
        owner = threading.Thread(target=_own, args=arguments, daemon=True)
        owner.start()
        try:
            if error := outcome.get():
                raise error
        except BaseException:
            released.set()
            raise
        self.release = weakref.finalize(self, _dismiss, owner, released)
        # Supernodes share their row indices, which leaves about half an index for each entry.
        self.nbytes = int(self._lu[0].nnz * (matrix.dtype.itemsize + 2))

    def order(self) -> Array:
        return inverse_permutation(self._lu[0].perm_c)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        trans = "T" if transpose else "N"
        return self._scaled.solve(lambda block: self._lu[0].solve(block, trans), rhs, transpose)


def _dismiss(owner: threading.Thread, released: threading.Event) -> None:
    released.set()
    if owner is not threading.current_thread():
        owner.join()


def _own(
    matrix: list[Sparse],
    options: dict[str, Any],
    lu: list[Any],
    outcome: "queue.SimpleQueue[Exception | None]",
    released: threading.Event,
) -> None:
    try:
        lu.append(splu(matrix.pop(), **options))
    except Exception as error:
        outcome.put(error)
        return
    outcome.put(None)
    released.wait()
    lu.clear()
