"""SciPy's SuperLU, on a nested-dissection order."""

import queue
import threading
import weakref
from dataclasses import dataclass
from typing import Any

from scipy.sparse.linalg import splu

from .errors import OutOfMemoryError, SingularShiftError
from .fill import require_fit
from .interface import Array, Pencil, Sparse
from .ordering import OrderedPencil, Scaled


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
        require_fit(pencil, 0.0, _Solver.name)
        return _Solver(pencil, OrderedPencil(pencil), self.pivot_threshold)


@dataclass(frozen=True)
class _Solver:
    pencil: Pencil
    ordered: OrderedPencil
    pivot_threshold: float
    name = "superlu"
    concurrent = True

    def factorize(self, shift: complex) -> "_Factors":
        require_fit(self.pencil, shift, self.name)
        matrix, scaled = self.ordered.at(shift)
        try:
            return _Factors(matrix, scaled, self.pivot_threshold)
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise SingularShiftError(f"the pencil is singular at shift {shift:.6g}") from error
            raise OutOfMemoryError(
                f"SuperLU ran out of memory at shift {shift:.6g}; try the amg or mumps solver"
            ) from error


class _Factors:
    """An LU factorization with a thread of its own.

    SciPy frees a factorization only on the thread that made it, so one thread makes it, waits,
    and drops it. The caller meanwhile stays responsive to Ctrl-C.
    """

    def __init__(self, matrix: Sparse, scaled: Scaled, pivot_threshold: float) -> None:
        self._scaled = scaled
        self._lu: list[Any] = []
        outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
        released = threading.Event()
        arguments = ([matrix], pivot_threshold, self._lu, outcome, released)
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

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        trans = "T" if transpose else "N"
        return self._scaled.solve(lambda block: self._lu[0].solve(block, trans), rhs, transpose)


def _dismiss(owner: threading.Thread, released: threading.Event) -> None:
    released.set()
    if owner is not threading.current_thread():
        owner.join()


def _own(
    matrix: list[Sparse],
    pivot_threshold: float,
    lu: list[Any],
    outcome: "queue.SimpleQueue[Exception | None]",
    released: threading.Event,
) -> None:
    try:
        options = {"SymmetricMode": True, "Equil": False}
        lu.append(splu(matrix.pop(), "NATURAL", pivot_threshold, options=options))
    except Exception as error:
        outcome.put(error)
        return
    outcome.put(None)
    released.wait()
    lu.clear()
