"""Calls into a backend that return a right answer or raise a clear error."""

from collections.abc import Callable

import numpy as np

from .errors import (
    BackendError,
    LargeGapError,
    OutOfMemoryError,
    ResidualError,
    SingularShiftError,
    SolveError,
)
from .interface import Array, Factors, Pencil, Solver
from .operators import OperatorPencil
from .tall.blocks import product
from .tall.space import Space

# A solve is accepted at this residual, relative to the right-hand side ...
_RESIDUAL = 1e-9
# ... or at this backward error, which is all that rounding allows next to a pole.
_BACKWARD_ERROR = 1e-12
# Once refinement stalls, this much is still harmless: projection squares the error of a solve.
_STALLED_RESIDUAL = 1e-6
_REFINEMENTS = 4


def checked_factorize(solver: Solver, shift: complex) -> Factors:
    """Factorize, and translate a plug-in's own exceptions."""
    try:
        factors = solver.factorize(shift)
    except LargeGapError:
        raise
    except Exception as error:
        raise _translated(error, "factorization", shift) from error
    if not hasattr(factors, "solve") or not hasattr(factors, "nbytes"):
        raise BackendError(f"the factors {factors!r} need solve(rhs, transpose) and nbytes")
    return factors


def checked_solve(
    pencil: Pencil | OperatorPencil,
    factors: Factors,
    shift: complex,
    rhs: Array,
    transpose: bool,
    tolerance: float | None,
) -> Array:
    """Solve for a block, with iterative refinement until the true residual is small."""
    terms = [(factor, M.T if transpose else M) for factor, M in pencil.terms(shift)]
    if not hasattr(factors, "solve_within"):
        tolerance = None
    rhs = np.asarray(rhs, np.result_type(shift, float))
    norms = _norms(pencil, transpose)
    scale = norms(rhs)
    x = trusted_solve(factors, shift, rhs, transpose, tolerance)
    for step in range(_REFINEMENTS + 1):
        residual = product(terms[0][1], x)  # Its factor is −1.
        residual += rhs
        for factor, matrix in terms[1:]:
            term = product(matrix, x)
            residual -= np.multiply(term, factor, out=term)
        error = norms(residual)
        bad = error > max(_RESIDUAL, tolerance or 0) * scale
        if bad.any():
            sizes = sum(abs(factor) * (abs(matrix) @ abs(x)) for factor, matrix in terms)
            bad &= error > _BACKWARD_ERROR * norms(np.asarray(sizes))
        if not bad.any():
            return x
        if step < _REFINEMENTS:
            x[:, bad] += trusted_solve(factors, shift, residual[:, bad], transpose, tolerance)
    worst = (error[bad] / np.maximum(scale[bad], np.finfo(float).tiny)).max()
    if worst <= _STALLED_RESIDUAL:
        return x
    what = "transposed solve" if transpose else "solve"
    raise ResidualError(f"the {what} at shift {shift:.6g} left a relative residual of {worst:.1e}")


def _norms(pencil: Pencil | OperatorPencil, transpose: bool) -> Callable[[Array], Array]:
    if isinstance(pencil, Pencil):
        return Space(pencil.size).norms
    if pencil.weights is None:
        return pencil.space.norms
    weights = pencil.weights[1] if transpose else pencil.weights[0]
    return lambda X: pencil.space.norms(weights[:, None] * X)


def trusted_solve(
    factors: Factors, shift: complex, rhs: Array, transpose: bool, tolerance: float | None = None
) -> Array:
    """Solve, and check only that the result is finite and of the right shape."""
    rhs = rhs.copy(order="F")  # Some libraries solve in place.
    try:
        if tolerance is None:
            x = np.asarray(factors.solve(rhs, transpose=transpose))
        else:
            x = factors.solve_within(rhs, transpose, tolerance)  # type: ignore[attr-defined]
    except LargeGapError:
        raise
    except Exception as error:
        raise _translated(error, "solve", shift) from error
    if x.shape == (len(rhs),):
        x = x[:, None]
    if x.shape != rhs.shape:
        raise BackendError(f"solve() returned shape {x.shape} for a right-hand side {rhs.shape}")
    if not np.isfinite(x).all():
        raise SingularShiftError(f"the solve at shift {shift:.6g} gave NaN or infinity")
    return np.require(x if np.iscomplexobj(rhs) else x.real, rhs.dtype, "W")


def _translated(error: Exception, what: str, shift: complex) -> SolveError:
    message = f"the {what} at shift {shift:.6g} failed: {type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return OutOfMemoryError(f"out of memory in the {what} at shift {shift:.6g}: {error}")
    return SingularShiftError(message) if "singular" in str(error).lower() else SolveError(message)
