"""Show the library's log as one line that updates itself."""

import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Seconds after which a line is shown again: on a terminal, and elsewhere.
_TICK, _PATIENCE = 0.5, 3.0


class _StatusLine(logging.Handler):
    """Elsewhere than on a terminal, each line stays."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._start = self._shown = time.monotonic()
        self._message, self._terminal = "starting", sys.stderr.isatty()
        self._ended = threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)
        self._clock.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._message = record.getMessage()
        self._show(self._message)

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            if self._terminal:
                self._show(self._message)
            elif time.monotonic() > self._shown + _PATIENCE:
                self._show(f"still at it: {self._message}")

    def _show(self, message: str) -> None:
        self._shown = time.monotonic()
        line = f"[{self._shown - self._start:6.1f} s] {message}"
        if self._terminal:  # The cursor goes back, so that a warning overwrites the line.
            line = f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K\r"
        sys.stderr.write(line if self._terminal else f"{line}\n")
        sys.stderr.flush()

    def end(self) -> None:
        self._ended.set()
        self._clock.join()
        if self._terminal:
            sys.stderr.write("\r\x1b[K")


@contextmanager
def showing_progress(enabled: bool) -> Iterator[None]:
    """Within another such block, its line serves."""
    logger = logging.getLogger("largegap")
    if not enabled or any(isinstance(handler, _StatusLine) for handler in logger.handlers):
        yield
        return
    handler, level = _StatusLine(), logger.level
    logger.addHandler(handler)
    logger.setLevel(min(logging.INFO, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.end()
