"""End the ``largegap`` command with one line on Ctrl-C or a lack of memory, even while importing.

A ``KeyboardInterrupt`` would not do: in a finalizer or an import it turns into a traceback.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

FAILED, INTERRUPTED = 1, 130
_unfinished: list[None] = []


@contextmanager
def unwinding() -> Iterator[None]:
    """Let Ctrl-C raise as usual within the block, which has something to clear away."""
    _unfinished.append(None)
    try:
        yield
    finally:
        _unfinished.pop()


def say(kind: str, message: object) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(f"{clear}largegap: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def _interrupt(*_: object) -> None:
    if _unfinished:
        raise KeyboardInterrupt
    os.write(2, b"\r\x1b[K" * os.isatty(2) + b"largegap: error: interrupted\n")
    os._exit(INTERRUPTED)


def _uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    if isinstance(error, MemoryError) or any(
        words in str(error) for words in ("failed to map segment", "annot allocate memory")
    ):
        say("error", "out of memory while loading its libraries; allow a few hundred MB more")
        os._exit(FAILED)
    sys.__excepthook__(kind, error, trace)


def _is_running() -> bool:
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":  # Python has not yet put the module's path there.
        return sys.orig_argv[-len(arguments)].removeprefix("-m") == "largegap"
    return Path(arguments[0]).name in ("largegap", "largegap.exe")


def _require_room() -> None:
    """OpenBLAS takes buffers for each thread as it loads, and waits for ever without room."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each computation keeps it to one anyway.
    if sys.platform == "linux":
        import resource

        for kind, least in (resource.RLIMIT_AS, 400e6), (resource.RLIMIT_DATA, 200e6):
            if 0 <= resource.getrlimit(kind)[0] < least:
                say("error", f"out of memory: its libraries alone need {least / 1e6:.0f} MB")
                os._exit(FAILED)


if _is_running():
    _require_room()
    sys.excepthook = _uncaught
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
