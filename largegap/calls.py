"""What surrounds each long public call."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from largegap.budget import time_limited
from largegap.errors import require_integer
from largegap.progress import showing_progress
from largegap.solvers.tall.ranks import Ranks
from largegap.solvers.threads import computing


@contextmanager
def running(
    ranks: Ranks,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Iterator[None]:
    """An overflow or a NaN on the way is for our own checks to judge, not for NumPy to report."""
    with ranks.together():
        if threads is not None:
            require_integer("threads", threads)
        quietly, progress = np.errstate(all="ignore"), progress and not ranks.own
        with time_limited(time_limit), showing_progress(progress), computing(threads), quietly:
            yield
