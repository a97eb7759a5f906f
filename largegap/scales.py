"""What the entries of A and E alone tell about units and time scales."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.solvers.interface import Array, Sparse
from largegap.tall import bands

_BALANCING_SWEEPS = 20
# Rows and columns within this ratio count as balanced, which leaves PDE models as they are.
_IMBALANCE = 8.0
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
    return sp.csc_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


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


def time_scales(A: Sparse, E: Sparse, second_order: bool) -> TimeScales:
    """Estimate the time scales of a pencil that is scaled as above."""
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
