"""States that capture the response at the highest frequencies."""

from collections.abc import Iterator

import numpy as np

from largegap.dense.precision import EPS
from largegap.model.algebra import affine
from largegap.model.dynamics.first_order import FirstOrder
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import Matrix, side_by_side
from largegap.solvers.tall.space import Space

# Polynomial vectors that are worth their place in the surrogate, and their highest degree.
_VECTORS, _MOST_PRODUCTS = 12, 300
# Solves at a shift serve rates up to this multiple of it; the polynomials take over from there.
_SOLVED_RATES = 10


def by_products(model: FirstOrder) -> Array:
    """For E = I, return B, Cᵀ and polynomials in A that stand in for solves at large shifts."""
    scales, count = model.scales, max(1, _VECTORS // sum(model.D.shape))
    span = scales.fastest / (_SOLVED_RATES * scales.start)
    highest = np.clip(np.sqrt(span), count, _MOST_PRODUCTS)
    degrees = np.round(np.geomspace(1, highest, count)).astype(int) - 1
    right = _smoothed(model.space, model.A, model.B, scales.fastest, degrees)
    left = _smoothed(model.space, model.A.T, model.C.T, scales.fastest, degrees)
    return side_by_side([*right, *left])


def _smoothed(space: Space, A: Matrix, X: Array, rate: float, degrees: Array) -> Iterator[Array]:
    """Yield Fejér kernels of A, times X. That of degree d damps [−rate, −rate / d²].

    With ``x = 1 + 2 A / rate``, the kernels ``(1 − Tₙ(x)) / (1 − x)`` of degree n − 1 obey
    Chebyshev's recurrence, plus 2.
    """
    twice, source = affine(A, 4 / rate, 2), 2 * X
    # They grow on poles far from the negative axis. Past this, nothing else is left in them.
    limit = space.norm(X) / EPS
    before, kernel = 0 * X, X
    for degree in range(degrees.max() + 1):
        if degree:
            following = twice @ kernel
            following -= before
            following += source
            before, kernel = kernel, following
        outgrown = space.norm(kernel) > limit
        if degree in degrees or outgrown:
            yield kernel
        if outgrown:
            return
