"""Errors and warnings of the core."""

import inspect
import io
import math
import warnings
from contextlib import nullcontext, redirect_stderr
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from largegap.solvers.errors import LargeGapError
from largegap.solvers.tall.ranks import in_call


class ModelError(LargeGapError, ValueError):
    """A model or an argument is malformed, or of a kind that is not supported."""


class FileError(LargeGapError):
    """A file cannot be read or written."""


class NumericalError(LargeGapError):
    """A dense computation has no reliable answer."""


class Breakdown(NumericalError):
    """A computation failed in a way that no check foresaw. Its ``__cause__`` is that failure."""


class ConvergenceWarning(UserWarning):
    """A result was returned, but falls short of what was asked. ``shortfalls`` says how."""

    def __init__(self, *arguments: object, shortfalls: tuple[Any, ...] = ()) -> None:
        super().__init__(*arguments)
        self.shortfalls = shortfalls


class FileWarning(UserWarning):
    """A file was read, but could be meant otherwise."""


def require_integer(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}")


def warn_of_file(message: str) -> None:
    warn(message, FileWarning)


def warn(message: str | Warning, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning at the user's own line. Of several ranks, only the first shows it."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    with redirect_stderr(io.StringIO()) if in_call.get().own else nullcontext():
        warnings.warn(message, category, stacklevel=level)
