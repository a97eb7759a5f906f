"""Establish that a sparse symmetric matrix is definite, beyond or within its rounding error."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .auto import Auto
from .availability import problem_with
from .errors import SolveError
from .fill import predict, require_fit
from .interface import Array, Backend, Pencil, Sparse, is_symmetric
from .libraries.pardiso import Pardiso
from .libraries.rslab import Rslab
from .libraries.superlu import SuperLU
from .libraries.umfpack import Umfpack
from .registry import resolve

# Assembly and factorization leave this relative error in an entry.
ROUNDING = 16 * float(np.finfo(float).eps)
# Up to this many operations for each entry, a factorization costs less than a search for poles.
_CHEAP = 6e4
# Any process has these bytes to spare.
_LITTLE = 1e8
# Lanczos steps miss an eigenvalue with a chance of one in the first. At most so many are taken.
_ODDS, _STEPS = 1e6, 160


def is_cheap(pencil: Pencil) -> bool:
    return predict(pencil).operations <= _CHEAP * pencil.entries


def may_factorize(pencil: Pencil, backend: str | Backend) -> bool:
    """Tell whether this process can be asked for a factorization of that pattern.

    Whoever chose multigrid, several machines or a solver of their own may have no room for one.
    """
    local = isinstance(resolve(backend), Auto | Pardiso | Rslab | SuperLU | Umfpack)
    return local or predict(pencil).bytes() <= _LITTLE


def is_definite(matrix: Sparse, factorize: bool = True) -> bool:
    """Tell whether it is positive definite however its entries were rounded.

    False also means that it would take a factorization, and none was allowed or none fits.
    """
    if (matrix.diagonal() <= 0).any():
        return False
    return _is_positive(matrix - sp.diags_array(rounding_error(matrix)), factorize)


def is_semidefinite(matrix: Sparse, factorize: bool = True) -> bool:
    """Tell whether it is positive semidefinite but for the rounding of its entries."""
    diagonal = matrix.diagonal()
    if (abs(matrix).sum(axis=1)[diagonal <= 0] > 0).any():
        return False
    raised = matrix + sp.diags_array(rounding_error(matrix) + (diagonal == 0))
    return _is_positive(raised, factorize)


def rounding_error(matrix: Sparse) -> Array:
    """Return a diagonal that outweighs it, in whatever units the unknowns are."""
    roots = np.sqrt(abs(matrix.diagonal()))
    weights = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    return np.asarray(ROUNDING * roots * (abs(matrix) @ weights))


def _is_positive(matrix: Sparse, factorize: bool) -> bool:
    """Decide by Gershgorin's discs, by Lanczos steps, or else by the signs of the pivots."""
    if not is_symmetric(matrix):
        return False
    if (abs(matrix).sum(axis=1) < 2 * matrix.diagonal()).all():
        return True
    if _lanczos_shows_positive(matrix):
        return True
    if not factorize:
        return False
    matrix = sp.csc_array(matrix)
    pencil = Pencil(-matrix, sp.csc_array(matrix.shape))
    try:
        if not problem_with(Rslab()):
            return bool(getattr(Rslab()(pencil).factorize(0.0), "definite", False))
        require_fit(pencil, 0.0, "superlu")
        lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (SolveError, RuntimeError, MemoryError):
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())


def _lanczos_shows_positive(matrix: Sparse) -> bool:
    """This serves a matrix that is well conditioned, as a mass is.

    The last vector is ``φ(matrix) v`` and has length 1, so the share of a random v on an
    eigenvector is below ``1 / |φ|`` there. While the pivots are positive, ``|φ|`` is least at 0
    among all values that are not.
    """
    scale, n = matrix.diagonal() ** -0.5, matrix.shape[0]
    x = np.random.default_rng(0).standard_normal(n)
    x, before, beside, pivot = x / np.linalg.norm(x), 0 * x, 0.0, 1.0
    growth, needed = 0.0, np.log(_ODDS * np.sqrt(n))
    for step in range(_STEPS):
        following = scale * (matrix @ (scale * x)) - beside * before
        middle = x @ following
        pivot = middle - beside**2 / pivot
        following -= middle * x
        beside = max(float(np.linalg.norm(following)), ROUNDING)
        if not pivot > 0:
            return False
        growth += np.log(pivot / beside)
        if growth > needed or growth < needed * (step - 10) / _STEPS:
            return bool(growth > needed)
        before, x = x, following / beside
    return False
