"""What the entries of A and E alone tell about where the poles are."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.solvers.interface import Sparse
from largegap.solvers.tall_blocks import bands

# A consistent mass matrix with unit diagonal has no eigenvalue much below one over this.
_MASS_SPREAD = 10.0
# Slopes of the lines that fence in the field of values.
_SLOPES = (0.25, 1.0, 4.0, 1e3)
# Where the bounds are sharp they are poles themselves; the first shift keeps clear of them.
_OFF_POLE = 1.07
# A shift well inside the region where unstable poles can be is nearer to them than one on its rim.
_INSIDE = 0.75


class TimeScales(NamedTuple):
    """Rates, in 1 / time.

    ``fastest`` estimates the largest pole from above. No unstable pole has a modulus above
    ``reach``, which is 0 if there can be none. ``start`` is a guess at where the dynamics are.
    """

    fastest: float
    reach: float
    start: float


def time_scales(A: Sparse, E: Sparse, second_order: bool) -> TimeScales:
    """Estimate the time scales of a pencil whose E is scaled to a unit diagonal."""
    n = A.shape[0]
    rates = abs(A) @ np.ones(n)
    lumped = E.count_nonzero() == np.count_nonzero(E.diagonal()) == n
    spread = 1.0 if lumped else _MASS_SPREAD
    fastest = spread * float(rates.max()) or 1.0
    reach = fastest
    if lumped or (E.diagonal().min() > 0 and abs(E - E.T).max() < 1e-12):
        reach = min(reach, spread * _unstable_radius(A))
    # The slowest pole of a diffusion on n points is near typical / n^(2 / dimension).
    typical = float(np.median(rates)) or fastest
    high = typical * min(1, 10 / np.sqrt(n))
    low = min(high, 10 * typical / n)
    start = typical / n if second_order else float(np.clip(_INSIDE * reach, low, high))
    return TimeScales(fastest, reach, _OFF_POLE * start)


def _unstable_radius(A: Sparse) -> float:
    """Bound the part of the field of values of A that lies in the right half-plane.

    For each slope t, ``Re z + t Im z`` is at most the largest eigenvalue of the Hermitian matrix
    ``H − i t S``, with H and S the symmetric and skew parts of A. Gershgorin's discs bound that.
    """
    diagonal, mirror = A.diagonal(), A.T.tocsc()
    if np.array_equal(A.indptr, mirror.indptr) and np.array_equal(A.indices, mirror.indices):
        starts, own, opposite = A.indptr, A.data, mirror.data
    else:
        both = sp.csc_array(A + 1j * mirror)
        starts, own, opposite = both.indptr, both.data.real, both.data.imag
    centres = diagonal - abs(diagonal)  # The radii count the diagonal.
    slopes = np.array([0.0, *_SLOPES])
    support = np.full(len(slopes), -np.inf)
    for band in bands(len(diagonal)):
        edges = starts[band.start : band.stop + 1]
        a, b = own[edges[0] : edges[-1]], opposite[edges[0] : edges[-1]]
        symmetric, skew = (a + b) ** 2 / 4, (a - b) ** 2 / 4
        discs = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        for j, slope in enumerate(slopes):
            radii = np.bincount(discs, np.sqrt(symmetric + slope**2 * skew), len(edges) - 1)
            support[j] = max(support[j], (centres[band] + radii).max())
    if support[0] <= 1e-14 * abs(diagonal).max():
        return 0.0
    return float(np.hypot(support[0], (support[1:] / slopes[1:]).min()))
