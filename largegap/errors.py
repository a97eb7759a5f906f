"""Errors and warnings of the core."""

import math
from numbers import Integral, Real

from largegap.solvers.errors import LargeGapError


class ModelError(LargeGapError, ValueError):
    """A model or an argument is malformed, or of a kind that is not supported."""


class FileError(LargeGapError):
    """A file cannot be read or written."""


class NumericalError(LargeGapError):
    """A dense computation has no reliable answer."""


class ConvergenceWarning(UserWarning):
    """A result was returned, but falls short of what was asked."""


def require_integer(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a positive number, not {value!r}")
