"""A SuperLU factorization with a thread of its own."""

import math
import queue
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.sparse.linalg import splu

from ..interface import Array, Sparse
from ..memory import address_space
from ..threads import started
from .ordering import inverse_permutation


class OwnedLU:
    """``splu(matrix, **options)``, which any thread may use or release.

    SciPy frees a factorization only on the thread that made it, so one thread makes it, waits,
    and drops it. The caller meanwhile stays responsive to Ctrl-C. If no thread can start, the
    caller does the work.
    """

    def __init__(self, matrix: Sparse, **options: Any) -> None:
        self._lu: list[Any] = []
        room = address_space()
        outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
        released = threading.Event()
        if owner := started(partial(_own, [matrix], options, self._lu, outcome, released)):
            try:
                if error := outcome.get():
                    raise error
            except BaseException:
                released.set()
                raise
            self.release: Callable[[], object] = weakref.finalize(self, _dismiss, owner, released)
        else:
            self._lu.append(splu(matrix, **options))
            self.release = self._lu.clear
        # Supernodes share their row indices, which leaves about half an index for each entry.
        self.nbytes = int(self._lu[0].nnz * (matrix.dtype.itemsize + 2))
        if room < math.inf:  # Under ulimit -v, all that it reserves counts.
            self.nbytes = max(self.nbytes, int(room - address_space()))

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
