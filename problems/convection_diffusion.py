"""The first example of the paper, on any grid."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError, public, require_integer
from largegap.model.system import System
from largegap.solvers.interface import Array

# The paper sums the output over a grid with h = 1/21, without a quadrature weight.
_PAPER_CELLS = 21
# (low, high) along x, y and z.
_CONTROL = ((0.2, 0.3), (0.2, 0.3), (0.2, 0.3))
_OBSERVATION = ((0.7, 0.9), (0.5, 0.7), (0.5, 0.7))
# Grid points on the edge of a box belong to it, whichever way they were rounded.
_EDGE = 1e-12


@public
def convection_diffusion(k: int = 20, dim: int = 2) -> System:
    """Return ``v' = Δv − 20 sin(x) vₓ + 50 v + χ u`` on the unit square or cube.

    Central differences on ``k ** dim`` interior points, with v = 0 on the boundary. The input
    acts on [0.2, 0.3] in every direction. The output integrates v over x in [0.7, 0.9] and y (and
    z) in [0.5, 0.7], scaled so that k = 20 is the paper's model. One pole is unstable.

    Examples
    --------
    >>> convection_diffusion(20).order
    400
    """
    require_integer("k", k, least=3)
    if dim not in (2, 3):
        raise ModelError(f"dim must be 2 or 3, not {dim!r}")
    h = 1 / (k + 1)
    x = h * np.arange(1, k + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(k, k)) / (2 * h)
    along_x = second - sp.diags_array(20 * np.sin(x)) @ first + 50 * sp.eye_array(k)
    A = reduce(sp.kronsum, [along_x] + [second] * (dim - 1))

    def box(sides: tuple[tuple[float, float], ...]) -> Array:
        inside = [(x >= low - _EDGE) & (x <= high + _EDGE) for low, high in sides[:dim]]
        return np.asarray(reduce(np.kron, reversed(inside)), dtype=float)

    B, C = box(_CONTROL), box(_OBSERVATION) * (_PAPER_CELLS * h) ** dim
    if not (B.any() and C.any()):
        raise ModelError(f"a grid with k = {k} has no point in the control or observation box")
    return System(A, B[:, None], C[None, :])
