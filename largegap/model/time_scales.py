"""What the entries of A and E alone tell about where the poles are."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from largegap.solvers.definite import ROUNDING
from largegap.solvers.interface import Array, Sparse
from largegap.solvers.tall_blocks import bands

# Lanczos steps on a mass matrix with unit diagonal, and the least eigenvalue that they may find.
_LANCZOS_STEPS, _LEAST_MASS = 24, 0.02
# Such a matrix is taken to have no eigenvalue below one over this, or half the least one found.
_MASS_SPREAD = 10.0
# A mass matrix that is symmetric to this is so but for the rounding of assembly.
_SYMMETRIC = 1e-12
# A pole with a damping ratio below this is sought like an unstable one, for its sharp peak.
SHARP = 1e-2
# Slopes of the lines that fence in the field of values.
_SLOPES = np.array([0.0, SHARP, 0.25, 1.0, 4.0, 1e3])
# Where the bounds are sharp they are poles themselves; the first shift keeps clear of them.
OFF_POLE = 1.07
# A shift well inside the region where unstable poles can be is nearer to them than one on its rim.
_INSIDE = 0.75


class TimeScales(NamedTuple):
    """Rates, in 1 / time.

    ``fastest`` estimates the largest pole from above. No unstable or barely damped pole has a
    modulus above ``reach``, which is 0 if there can be none. ``start`` is a guess at where the
    dynamics are. ``fences`` and ``spread`` are what ``reach`` rests on, where it is a bound.
    """

    fastest: float
    reach: float
    start: float
    fences: Array | None = None
    spread: float = 1.0

    def reach_with(self, change: float) -> float:
        """Return the reach once a matrix of this norm is added to A."""
        if self.fences is None:
            return max(self.reach, self.fastest) + self.spread * change
        return self.spread * _radius(np.maximum(self.fences, 0) + change * np.hypot(1, _SLOPES))


def mass_spread(E: Sparse) -> float | None:
    """Estimate ``‖E⁻¹‖`` from above for a unit diagonal; None unless E is safely definite."""
    n = E.shape[0]
    if E.count_nonzero() == n:
        return 1.0
    if abs(E - E.T).max() > _SYMMETRIC:
        return None
    x = np.random.default_rng(0).standard_normal(n)
    x, before, diagonal, beside = x / np.linalg.norm(x), 0 * x, list[float](), [0.0]
    while len(diagonal) < _LANCZOS_STEPS and (not diagonal or beside[-1] > _SYMMETRIC**0.5):
        following = E @ x - beside[-1] * before
        diagonal.append(x @ following)
        following -= diagonal[-1] * x
        beside.append(float(np.linalg.norm(following)))
        before, x = x, following / (beside[-1] or 1)
    least = la.eigvalsh_tridiagonal(diagonal, beside[1:-1])[0]
    return max(_MASS_SPREAD, 2 / least) if least > _LEAST_MASS else None


def time_scales(A: Sparse, spread: float) -> TimeScales:
    """Estimate the time scales of a pencil whose E is positive definite, with that spread."""
    n = A.shape[0]
    rates = abs(A) @ np.ones(n)
    fastest, fences = spread * float(rates.max()) or 1.0, _fences(A)
    reach = 0.0 if fences[1] <= 0 else min(fastest, spread * _radius(fences))
    # The slowest pole of a diffusion on n points is near typical / n^(2 / dimension).
    typical = float(np.median(rates)) or fastest
    high = typical * min(1, 10 / np.sqrt(n))
    low = min(high, 10 * typical / n)
    start = float(np.clip(_INSIDE * reach, low, high))
    return TimeScales(fastest, reach, OFF_POLE * start, fences, spread)


def _radius(fences: Array) -> float:
    """Bound the part of the field of values with ``Re z ≥ −SHARP |Im z|``."""
    return float(np.hypot(max(fences[0], 0), (fences[2:] / (_SLOPES[2:] - SHARP)).min()))


def _fences(A: Sparse) -> Array:
    """Bound ``Re z + t Im z`` on the field of values of A, for each slope t.

    It is at most the largest eigenvalue of the Hermitian matrix ``H − i t S``, with H and S the
    symmetric and skew parts of A. Gershgorin's discs bound that.
    """
    diagonal, mirror = A.diagonal(), A.T.tocsc()
    if np.array_equal(A.indptr, mirror.indptr) and np.array_equal(A.indices, mirror.indices):
        starts, own, opposite = A.indptr, A.data, mirror.data
    else:
        both = sp.csc_array(A + 1j * mirror)
        starts, own, opposite = both.indptr, both.data.real, both.data.imag
    # The radii count the diagonal. A disc that is over the line by its rounding error is not.
    centres = diagonal - (1 + ROUNDING) * abs(diagonal)
    support = np.full(len(_SLOPES), -np.inf)
    for band in bands(len(diagonal)):
        edges = starts[band.start : band.stop + 1]
        a, b = own[edges[0] : edges[-1]], opposite[edges[0] : edges[-1]]
        symmetric, skew = (a + b) ** 2 / 4, (a - b) ** 2 / 4
        discs = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        for j, slope in enumerate(_SLOPES):
            radii = np.bincount(discs, np.sqrt(symmetric + slope**2 * skew), len(edges) - 1)
            support[j] = max(support[j], (centres[band] + radii).max())
    return support
