"""Use a second core."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def in_background(task: Callable[[], T]) -> Iterator[Future[T]]:
    """Run a task beside the block, and wait for it, except after Ctrl-C."""
    pool = ThreadPoolExecutor(1)
    done = pool.submit(task)
    pool.shutdown(wait=False)
    try:
        yield done
    except Exception:
        wait([done])  # Whoever handles the error may free what the task is using.
        raise
    done.result()


def on_two_cores(function: Callable[..., T], items: Sequence[object]) -> list[T]:
    """Map a function over items. This thread takes the first half, since its cache is warm."""
    half = (len(items) + 1) // 2
    with in_background(lambda: [function(item) for item in items[half:]]) as second:
        first = [function(item) for item in items[:half]]
    return first + second.result()
