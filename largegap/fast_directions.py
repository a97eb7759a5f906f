"""States that capture the response at the highest frequencies."""

from collections.abc import Iterator

import numpy as np

from largegap.full_model import FullModel
from largegap.solvers.interface import Array, Sparse, side_by_side

# Polynomial vectors that are worth their place in the surrogate, and their highest degree.
_VECTORS, _MOST_PRODUCTS = 10, 64


def solved_at_infinity(model: FullModel) -> Array:
    """Return the directions of ``E⁻¹ B`` and ``E⁻ᵀ Cᵀ``."""
    right, left = model.solve_each(model.infinity, [(model.B, False), (model.C.T, True)])
    return np.hstack([right, model.as_states(left / np.linalg.norm(left))])


def by_products(model: FullModel) -> Array:
    """For E = I, return B, Cᵀ and polynomials in A that stand in for solves at large shifts."""
    scales, count = model.scales, max(1, _VECTORS // sum(model.D.shape))
    highest = np.clip(np.sqrt(scales.fastest / scales.start) / 4, count, _MOST_PRODUCTS)
    degrees = np.round(np.geomspace(1, highest, count)).astype(int) - 1
    sides = (model.A, model.B), (model.A.T, model.C.T)
    return side_by_side([Y for A, X in sides for Y in _smoothed(A, X, scales.fastest, degrees)])


def _smoothed(A: Sparse, X: Array, rate: float, degrees: Array) -> Iterator[Array]:
    """Yield Fejér sums of Chebyshev polynomials in A, which damp [−rate, −rate / degree²]."""
    before, term, partial, total = None, X, X / 2, X / 2
    for degree in range(degrees.max() + 1):
        if degree:
            step = A @ term
            step *= 2 / rate
            step += term
            before, term = term, step if before is None else 2 * step - before
            partial += term
            total = total + partial
        if degree in degrees:
            yield total
