"""Scale the states and equations, so that the units of a model do not matter."""

import numpy as np
import scipy.sparse as sp

from largegap.solvers.interface import Array, Sparse, compact

_BALANCING_SWEEPS = 20
# Rows and columns within this ratio count as balanced, which leaves PDE models as they are.
_IMBALANCE = 8.0


def equation_and_state_scales(A: Sparse, E: Sparse, symmetric: bool) -> tuple[Array, Array]:
    """Return scales that give E a diagonal of about +1 and, unless ``symmetric``, balance A.

    Projection needs an inner product, and in the user's units that could be any one at all.
    """
    ones = np.ones(A.shape[0])
    mass = np.where(E.diagonal() != 0, E.diagonal(), abs(E) @ ones)
    dynamic = mass != 0
    if not dynamic.all():
        size = abs(A) @ ones
        rate = np.median(size[dynamic] / abs(mass[dynamic])) or 1.0
        sign = np.where(A.diagonal() > 0, -1.0, 1.0)
        mass = np.where(dynamic, mass, sign * np.where(size > 0, size, 1.0) / rate)
    states = abs(mass) ** -0.5
    if symmetric:
        return states * np.sign(np.median(mass[dynamic]) or 1.0), states
    balance = _balance(scaled(abs(A), states, states))
    return np.sign(mass) * states / balance, states * balance


def second_order_scales(A: Sparse, E: Sparse) -> tuple[Array, Array]:
    """Return scales that keep M, D and K symmetric, and positions and velocities alike."""
    half = A.shape[0] // 2
    root = E.diagonal()[half:] ** -0.5
    frequency = np.sqrt(np.median(abs(A.diagonal(-half)) * root**2)) or 1.0
    return np.r_[frequency / root, root], np.r_[root / frequency, root]


def scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    if (rows == 1).all() and (columns == 1).all():
        return matrix
    return compact(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


def _balance(size: Sparse) -> Array:
    """Osborne's iteration, on all states at once and therefore with half steps."""
    scale = np.ones(size.shape[0])
    for sweep in range(_BALANCING_SWEEPS):
        rows, columns = size @ scale / scale, size.T @ (1 / scale) * scale
        ratio = np.divide(rows, columns, out=np.ones_like(scale), where=(rows > 0) & (columns > 0))
        if max(ratio.max(), 1 / ratio.min()) < (_IMBALANCE if sweep == 0 else 2):
            break
        scale *= ratio**0.25
    return scale
