"""A SuperLU factorization with a thread of its own."""

import queue
import threading
import weakref
from typing import Any

from scipy.sparse.linalg import splu

from ..interface import Array, Sparse
from .ordering import inverse_permutation


class OwnedLU:
    """``splu(matrix, **options)``, which any thread may use or release.

    SciPy frees a factorization only on the thread that made it, so one thread makes it, waits,
    and drops it. The caller meanwhile stays responsive to Ctrl-C.
    """

    def __init__(self, matrix: Sparse, **options: Any) -> None:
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

    def solve(self, rhs: Array, transpose: bool) -> Array:
        return self._lu[0].solve(rhs, "T" if transpose else "N")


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
