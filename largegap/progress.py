"""Show the library's log as one line that updates itself."""

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _StatusLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._start = time.time()
        self.terminal = sys.stderr.isatty()

    def emit(self, record: logging.LogRecord) -> None:
        line = f"[{record.created - self._start:6.1f} s] {record.getMessage()}"
        width = shutil.get_terminal_size().columns - 1
        sys.stderr.write(f"\r{line[:width]}\x1b[K" if self.terminal else f"{line}\n")
        sys.stderr.flush()


@contextmanager
def showing_progress(enabled: bool) -> Iterator[None]:
    if not enabled:
        yield
        return
    logger, handler = logging.getLogger("largegap"), _StatusLine()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(min(logging.INFO, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        if handler.terminal:
            sys.stderr.write("\r\x1b[K")
