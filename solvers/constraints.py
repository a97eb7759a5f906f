"""Saddle-point pencils for models with a constraint J x = 0."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .interface import Pencil, Sparse

# Added to the unit diagonal of J Jᵀ, so that elimination survives dependent rows.
_REGULARIZATION = 1e-15
# A pivot is the squared sine between a row and the rows before it. For a dependent row it is the
# regularization times the number of rows involved; for the others it is far above this.
_DEPENDENT_PIVOT = 1e-8
# Rows this far below the median are rounding error from assembly, if no others come near them.
# Where some do, the rows merely differ in their units.
_ZERO_ROW, _ORDINARY_ROW = 1e-13, 1e-7


def independent_rows(J: Sparse) -> Sparse:
    """Return J without its redundant rows, and with the others scaled to unit length."""
    J = sp.csr_array(J)
    norms = np.sqrt(J.multiply(J).sum(axis=1))
    if not norms.any():
        return J[:0]
    sizes = norms / np.median(norms[norms > 0])
    spread = ((sizes > _ZERO_ROW) & (sizes < _ORDINARY_ROW)).any()
    nonzero = np.flatnonzero(sizes > (0 if spread else _ZERO_ROW))
    J = sp.csr_array(sp.diags_array(1 / norms[nonzero]) @ J[nonzero])
    gram = sp.csc_array(J @ J.T + _REGULARIZATION * sp.eye_array(J.shape[0]))
    lu = splu(gram, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return J[np.flatnonzero(abs(lu.U.diagonal())[lu.perm_c] > _DEPENDENT_PIVOT)]


def saddle_point_pencil(A: Sparse, E: Sparse, J: Sparse) -> Pencil:
    """Return the pencil of ``E x' = A x + Jᵀ p``, ``J x = 0``, for J of full row rank."""
    count = J.shape[0]
    if not count:
        return Pencil(A, E)
    return Pencil(
        sp.block_array([[A, J.T], [J, None]]),
        sp.block_diag([E, sp.csc_array((count, count))]),
        constraints=count,
    )
