"""The root of the error hierarchy, and the errors of linear solves."""


class LargeGapError(Exception):
    """Base class of every error that largegap raises on purpose."""


class BackendError(LargeGapError):
    """A backend is unknown, is not installed, or breaks the contract."""


class SolveError(LargeGapError):
    """A shifted system could not be solved to the accuracy required."""


class SingularShiftError(SolveError):
    """``shift * E - A`` is singular: the shift is a pole, or the pencil is singular."""


class ResidualError(SolveError):
    """A solve left a large residual, even after iterative refinement."""


class OutOfMemoryError(SolveError, MemoryError):
    """A factorization, or the work around it, does not fit in memory."""
