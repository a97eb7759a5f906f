"""The gain, phase and delay margins of a small loop, from its characteristic loci.

Those are the eigenvalues λ(iω) of the loop gain ``K G``. Under ``u = K y``, a factor c in all
channels puts a closed-loop pole at iω exactly if ``c λ(iω) = 1``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.feedback import loop_matrix
from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import StateSpace
from largegap.loops.discretization import zero_order_hold
from largegap.loops.loop_model import LoopModel, smaller_product
from largegap.solvers.interface import Array

# Each figure of a loop is confirmed on the full model to this relative accuracy.
FIGURE_TOLERANCE = 0.01
# An eigenvalue whose angle is below this is real and positive. The imaginary part of any other
# changed its sign on the negative real axis, or at a pole or a zero.
_REAL_ANGLE_TOLERANCE = 1e-3


class Margins(NamedTuple):
    """The perturbations that a loop tolerates, each by itself and in all channels at once.

    Attributes
    ----------
    gain
        The least and the greatest factor on the loop gain.
    phase
        The largest phase shift, in degrees.
    delay
        The longest additional delay.
    """

    gain: tuple[float, float]
    phase: float
    delay: float


# The margins of a loop that is not stable.
NO_MARGINS = Margins(gain=(1.0, 1.0), phase=0.0, delay=0.0)


def margins(loop: LoopModel) -> Margins:
    """Return the margins of a small loop that is taken to be stable.

    The phase and delay margins come from where an eigenvalue of ``K G`` crosses the unit circle,
    and the gain margin from where one crosses the positive real axis. These are estimates, which
    are later confirmed on the full model. ``at_top`` has the eigenvalues at the end of the
    frequency axis: at infinity, or at the Nyquist frequency.
    """
    loci = _CharacteristicLoci(loop)
    frequencies, values = loci.crossings(lambda values: abs(values) - 1)
    angles = np.angle(values)
    phase = math.degrees(abs(angles).min(initial=math.pi))
    delay = (angles % (2 * np.pi) / frequencies).min(initial=math.inf)

    hardware = loop.hardware
    if hardware.step:
        at_top = loci.at(np.array([loop.nyquist])).ravel()
    else:
        feedthrough = hardware.sensor.D @ loop.plant.model.D @ hardware.actuator.D
        at_top = la.eigvals(smaller_product(feedthrough, loop.K.D))
        at_top = abs(at_top) if hardware.delay else at_top  # A delay gives it every phase.
        if (abs(at_top) >= 1).any():  # Any delay destabilizes such a loop.
            delay = 0.0

    # Each eigenvalue is followed separately, since the product of the imaginary parts would keep
    # its sign where two cross together. A very low frequency stands for 0.
    real_at, _ = loci.crossings(lambda values: np.sort(values.imag))
    candidates = np.r_[at_top, loci.at(np.r_[loop.frequencies[0] / 1e4, real_at]).ravel()]
    is_positive = (abs(np.angle(candidates)) < _REAL_ANGLE_TOLERANCE) & (candidates != 0)
    factors = 1 / candidates.real[is_positive]
    # Rounding alone makes a loop around integrators seem to cross at a vanishing gain.
    factors = factors[factors > ROOT_EPS]
    low = float(factors[factors < 1].max(initial=0))
    high = float(factors[factors > 1].min(initial=np.inf))
    return Margins((low, high), phase, float(delay))


class _CharacteristicLoci:
    """The eigenvalues of a small loop's ``K G`` along the imaginary axis, and their crossings."""

    def __init__(self, loop: LoopModel) -> None:
        """Evaluate the characteristic loci, the eigenvalues of ``K G``, on a loop's frequency grid.

        These values bracket the crossings of the unit circle and of the real axis, which give the
        gain, phase and delay margins.
        """
        self._loop = loop
        self._grid_eigenvalues = self.at(loop.frequencies)

    def at(self, frequencies: Array) -> Array:
        """Return a row of eigenvalues of ``K G`` for each frequency, by rising modulus.

        These are the characteristic loci, whose crossings of the unit circle and of the positive
        real axis give the gain, phase and delay margins.
        """
        product = smaller_product(*self._loop.on_axis(frequencies))
        values = np.linalg.eigvals(np.nan_to_num(product, posinf=0, neginf=0))
        return np.take_along_axis(values, np.argsort(abs(values)), axis=1)

    def crossings(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return each frequency at which an entry of a function of the eigenvalues changes sign.

        The eigenvalues are those of ``K G``, and their crossings of the unit circle and of the real
        axis give the loop's margins. The ``function`` maps rows of eigenvalues to real rows of the
        same length. The eigenvalue in the place of that entry is returned too. Roots are bracketed
        on the grid, and then refined.
        """
        from scipy.optimize.elementwise import find_root

        def entries(frequencies: Array, places: Array) -> Array:
            """Return one entry of ``function`` of the eigenvalues of ``K G``, for each frequency.

            ``places`` has the index of each entry. The root finder seeks the zeros, where an
            eigenvalue crosses the unit circle or the real axis.
            """
            rows = function(self.at(frequencies))
            return np.asarray(rows[np.arange(len(rows)), places.astype(int)])

        grid, samples = self._loop.frequencies, function(self._grid_eigenvalues)
        intervals, places = np.nonzero(np.diff(samples > 0, axis=0))
        if not intervals.size:
            return np.empty(0), np.empty(0, complex)
        low, high = grid[intervals], grid[intervals + 1]
        found = find_root(entries, (low, high), args=(places,), tolerances={"xrtol": 1e-9})
        # Where that fails, the root is at a grid point, and rounding error decided the sign.
        is_at_low = abs(samples[intervals, places]) < abs(samples[intervals + 1, places])
        roots = np.where(found.success, found.x, np.where(is_at_low, low, high))
        return roots, self.at(roots)[np.arange(len(roots)), places]


def is_stable_sampled(plant: StateSpace, controller: StateSpace, dt: float) -> bool:
    """Tell whether a discrete controller with a zero-order hold stabilizes a continuous plant.

    It tests whether a continuous design may be run at the sample time ``dt``.
    """
    loop = loop_matrix(zero_order_hold(plant, dt), controller)
    return bool(np.isfinite(loop).all() and abs(la.eigvals(loop)).max() < 1)
