"""Errors and warnings of the core."""

import inspect
import io
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from largegap.solvers.errors import LargeGapError
from largegap.solvers.tall.ranks import in_call

P = ParamSpec("P")
T = TypeVar("T")

# What Python, NumPy and SciPy raise of themselves. A caller's own exceptions pass through.
UNFORESEEN = ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError
# A number beyond these cannot be squared in double precision.
_SMALLEST, _LARGEST = 1e-150, 1e150


class ModelError(LargeGapError, ValueError):
    """A model or an argument is malformed, or of a kind that is not supported."""


class FileError(LargeGapError):
    """A file cannot be read or written."""


class NumericalError(LargeGapError):
    """A dense computation has no reliable answer."""


class Breakdown(NumericalError, ValueError):
    """A computation failed in a way that no check foresaw. Its ``__cause__`` is that failure."""


class ConvergenceWarning(UserWarning):
    """A result was returned, but falls short of what was asked. ``shortfalls`` says how."""

    def __init__(self, *arguments: object, shortfalls: tuple[Any, ...] = ()) -> None:
        super().__init__(*arguments)
        self.shortfalls = shortfalls


class FileWarning(UserWarning):
    """A file was read, but could be meant otherwise."""


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a public function, so that a failure which no check foresaw is a ``LargeGapError`` too.

    The message lists the arguments, since a wrong type or an extreme number is the usual cause.
    """

    @wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except LargeGapError:
            raise
        except UNFORESEEN as error:
            # A call that does not fit the signature raises Python's own TypeError here.
            given = inspect.signature(function).bind(*arguments, **options).arguments
            listed = ", ".join(
                f"{name}={value!r}"
                if isinstance(value, Real)
                else f"{name}: {type(value).__name__}"
                for name, value in given.items()
            )
            raise Breakdown(
                f"{function.__qualname__} broke down ({type(error).__name__}: {error}). An "
                f"argument may be of the wrong type, or extreme for this model. They were: {listed}"
            ) from error

    return guarded


def require_integer(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}")


def require_magnitude(name: str, value: Any) -> None:
    """Require a positive number whose square neither overflows nor underflows."""
    require_positive(name, value)
    if not _SMALLEST <= value <= _LARGEST:
        raise ModelError(
            f"{name} is {value:g}, which is too extreme to compute with: it must be from "
            f"{_SMALLEST:g} to {_LARGEST:g}"
        )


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
