"""States that capture the response at the highest frequencies."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from largegap.model.full_model import FullModel
from largegap.solvers.interface import Array, Sparse
from largegap.solvers.tall_blocks import side_by_side

# Polynomial vectors that are worth their place in the surrogate, and their highest degree.
_VECTORS, _MOST_PRODUCTS = 12, 300
# Solves at a shift serve rates up to this multiple of it; the polynomials take over from there.
_SOLVED_RATES = 10
# The polynomials grow on poles far from the negative axis. Past this, nothing else is left in them.
_MOST_GROWTH = 1e16


def by_products(model: FullModel) -> Array:
    """For E = I, return B, Cᵀ and polynomials in A that stand in for solves at large shifts."""
    scales, count = model.scales, max(1, _VECTORS // sum(model.D.shape))
    span = scales.fastest / (_SOLVED_RATES * scales.start)
    highest = np.clip(np.sqrt(span), count, _MOST_PRODUCTS)
    degrees = np.round(np.geomspace(1, highest, count)).astype(int) - 1
    sides = (model.A, model.B), (model.A.T, model.C.T)
    return side_by_side([Y for A, X in sides for Y in _smoothed(A, X, scales.fastest, degrees)])


def _smoothed(A: Sparse, X: Array, rate: float, degrees: Array) -> Iterator[Array]:
    """Yield Fejér kernels of A, times X. That of degree d damps [−rate, −rate / d²].

    With ``x = 1 + 2 A / rate``, the kernels ``(1 − Tₙ(x)) / (1 − x)`` of degree n − 1 obey
    Chebyshev's recurrence, plus 2.
    """
    twice = sp.csr_array(A * (4 / rate) + 2 * sp.eye_array(A.shape[0], format=A.format))
    source, limit = 2 * X, _MOST_GROWTH * np.linalg.norm(X)
    before, kernel = 0 * X, X
    for degree in range(degrees.max() + 1):
        if degree:
            following = twice @ kernel
            following -= before
            following += source
            before, kernel = kernel, following
        outgrown = np.linalg.norm(kernel) > limit
        if degree in degrees or outgrown:
            yield kernel
        if outgrown:
            return
