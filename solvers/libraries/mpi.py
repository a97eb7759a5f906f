"""One rank leads and the others serve.

Only rank 0 runs the algorithms. The others wait for its calls, so rounding cannot send two ranks
down different branches, and only one rank prints and writes.
"""

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn, TypeVar

from ..errors import BackendError

T = TypeVar("T")

# Idle ranks sleep between looks, since a blocking receive would spin on a core that rank 0 needs.
_POLL_SECONDS = 5e-4
# MUMPS is not thread-safe, and the ranks serve one call at a time.
_one_call = threading.RLock()
_leader = os.getpid()


@cache
def communicator() -> Any:
    """Return the ranks of this job. On every rank but 0, serve until rank 0 ends, and then exit."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            "MPI is missing; on Debian, run `scripts/install-extra mumps` in the source folder"
        ) from error
    world = MPI.COMM_WORLD
    if world.rank:
        _serve(world)
    if world.size > 1:
        atexit.register(collective, _leave)
    return world


def join_mpi() -> None:
    """Call this first in a script that runs under ``mpirun``.

    It returns on rank 0 alone. The other ranks lend their memory and cores to the ``mumps``
    solver until rank 0 ends, and then exit. Without ``mpirun`` it changes nothing.
    """
    communicator()


def collective(function: Callable[..., T], *arguments: Any, **local: Any) -> T:
    """Call ``function(world, *arguments)`` on every rank; rank 0 also gets the keywords."""
    with _one_call:
        world = communicator()
        if world.size == 1:
            return function(world, *arguments, **local)
        if os.getpid() != _leader:
            raise BackendError("a forked worker cannot use the MPI ranks of its parent")
        try:
            world.Ibarrier().Wait()
            world.bcast((function, arguments))
            return function(world, *arguments, **local)
        except BaseException as error:
            _abort(world, error)


def _leave(_: Any) -> None:
    """The last call, which ends the service."""


def _serve(world: Any) -> NoReturn:
    try:
        function = None
        while function is not _leave:
            called = world.Ibarrier()
            while not called.Test():
                time.sleep(_POLL_SECONDS)
            function, arguments = world.bcast(None)
            function(world, *arguments)
    except BaseException as error:
        _abort(world, error)
    sys.exit(0)


def _abort(world: Any, error: BaseException) -> NoReturn:
    """End the job: the other ranks would wait for this one for ever."""
    interrupted = isinstance(error, KeyboardInterrupt)
    cause = "interrupted" if interrupted else f"{type(error).__name__}: {error}"
    print(f"largegap: rank {world.rank} ends the job: {cause}", file=sys.stderr, flush=True)
    world.Abort(130 if interrupted else 1)
    raise error
