"""Establish that a sparse symmetric matrix is semidefinite."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .availability import problem_with
from .errors import SolveError
from .fill import predict, require_fit
from .interface import Pencil, Sparse, is_symmetric
from .libraries.rslab import Rslab

# Rounding in assembly or in an export lowers eigenvalues by up to this share of the diagonal.
_ROUNDING = 1e-13
# Up to this many operations for each entry, a factorization costs less than a search for poles.
_CHEAP = 6e4


def is_cheap(pencil: Pencil) -> bool:
    return predict(pencil).operations <= _CHEAP * pencil.entries


def _is_dominant(matrix: Sparse) -> bool:
    """Tell whether Gershgorin's discs keep out of the left half-plane."""
    return bool((abs(matrix).sum(axis=1) <= (2 + _ROUNDING) * matrix.diagonal()).all())


def is_semidefinite(matrix: Sparse) -> bool:
    """Decide by the signs of the pivots. False also means that no factorization fits."""
    diagonal = matrix.diagonal()
    if not is_symmetric(matrix) or (abs(matrix).sum(axis=1)[diagonal <= 0] > 0).any():
        return False
    if _is_dominant(matrix):
        return True
    raised = sp.csc_array(matrix + sp.diags_array(_ROUNDING * diagonal + (diagonal == 0)))
    pencil = Pencil(-raised, sp.csc_array(raised.shape))
    try:
        if not problem_with(Rslab()):
            return bool(getattr(Rslab()(pencil).factorize(0.0), "definite", False))
        require_fit(pencil, 0.0, "superlu")
        lu = splu(raised, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (SolveError, RuntimeError, MemoryError):
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())
