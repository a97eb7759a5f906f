"""Use more cores, and leave the process as it was found."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import ThreadpoolController

from .errors import OutOfMemoryError
from .memory import address_space, processor_quota

T = TypeVar("T")

# A thread reserves a stack, a heap and BLAS buffers. Under ``ulimit -v`` none starts below this.
_ROOM_FOR_THREADS = 1.5e9
# OpenBLAS takes this much for NumPy and SciPy on first use, and ends the process if it cannot.
_BLAS_BUFFERS = 80e6
_OMP_PAUSE_SOFT = 1
_allowed: ContextVar[int | None] = ContextVar("threads", default=None)


def cores() -> int:
    """Return how many threads to use: as many as were asked for, or as this process may have."""
    if asked := _allowed.get():
        return asked
    own = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal() and int(outermost):
        own = min(own, int(outermost))
    return math.ceil(min(own, processor_quota()))


@contextmanager
def allowing(threads: int | None) -> Iterator[None]:
    token = _allowed.set(threads or _allowed.get())
    try:
        yield
    finally:
        _allowed.reset(token)


def spare_cores() -> int:
    """Return how many threads a library may start."""
    return 1 if address_space() < _ROOM_FOR_THREADS else cores()


def started(task: Callable[[], object]) -> threading.Thread | None:
    """Run a task on a new thread, or return None if there is no room for one."""
    if address_space() < _ROOM_FOR_THREADS:
        return None
    thread = threading.Thread(target=copy_context().run, args=[task], daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


@contextmanager
def in_background(task: Callable[[], T]) -> Iterator[Future[T]]:
    """Run a task beside the block, or else before it. Wait for it, except after Ctrl-C."""
    done: Future[T] = Future()

    def run() -> None:
        try:
            done.set_result(task())
        except BaseException as error:
            done.set_exception(error)

    if cores() < 2 or not started(run):
        done.set_result(task())
    try:
        yield done
    except Exception:
        wait([done])  # Whoever handles the error may free what the task is using.
        raise
    done.result()


def in_parallel(function: Callable[..., T], items: Sequence[object]) -> list[T]:
    """Map a function over items. This thread takes the first, since its cache is warm."""
    if (workers := min(cores(), len(items))) < 2:
        return [function(item) for item in items]
    results: dict[int, T] = {}
    waiting = iter(range(workers, len(items)))

    def work(first: int) -> None:
        with allowing(cores() // workers):
            for j in chain([first], waiting):
                results[j] = function(items[j])

    with ExitStack() as others:
        for first in range(1, workers):
            others.enter_context(in_background(partial(work, first)))
        work(0)
    return [results[j] for j in range(len(items))]


class _BlasLimit:
    """The limit belongs to the process, so the first call sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.calls, self.restore = threading.Lock(), 0, ExitStack()


_limit = _BlasLimit()


@contextmanager
def computing(threads: int | None = None) -> Iterator[None]:
    """Surround a public computation, which may use that many threads.

    OpenBLAS is kept to one, since its spinning workers slow small matrices and our solves. A lack
    of memory becomes our own error.
    """
    with _limit.lock:
        if not _limit.calls:
            openblas = ThreadpoolController().select(internal_api="openblas")
            _limit.restore.enter_context(openblas.limit(limits=1))
        _limit.calls += 1
    try:
        _claim_blas_buffers()
        with allowing(threads):
            yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"out of memory: {str(error) or 'none is left'}") from error
    finally:
        with _limit.lock:
            _limit.calls -= 1
            if not _limit.calls:
                _limit.restore.close()


@cache
def _claim_blas_buffers() -> None:
    if (left := address_space()) < _BLAS_BUFFERS:
        raise MemoryError(f"{_BLAS_BUFFERS / 1e6:.0f} MB are needed, and {left / 1e6:.0f} are left")
    block = np.ones((256, 256))
    dgemm(1.0, block @ block, block)


@cache
def survive_forks() -> None:
    """GNU OpenMP hangs in a forked worker, unless its idle threads were dismissed before."""

    def dismiss() -> None:
        runtimes: Any = ThreadpoolController().select(prefix="libgomp").lib_controllers
        for runtime in runtimes:
            getattr(runtime.dynlib, "omp_pause_resource_all", int)(_OMP_PAUSE_SOFT)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=dismiss)
