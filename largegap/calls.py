"""What surrounds each long public call."""

from collections.abc import Iterator
from contextlib import contextmanager

from largegap.budget import time_limited
from largegap.errors import require_integer
from largegap.progress import showing_progress
from largegap.solvers.threads import computing


@contextmanager
def running(
    time_limit: float | None = None, threads: int | None = None, progress: bool = False
) -> Iterator[None]:
    if threads is not None:
        require_integer("threads", threads)
    with time_limited(time_limit), showing_progress(progress), computing(threads):
        yield
