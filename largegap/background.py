"""Use a second core."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


@contextmanager
def in_background(task: Callable[[], object]) -> Iterator[None]:
    """Run a task beside the block, and wait for it. An error or Ctrl-C in the block does not."""
    pool = ThreadPoolExecutor(1)
    done = pool.submit(task)
    pool.shutdown(wait=False)
    yield
    done.result()
