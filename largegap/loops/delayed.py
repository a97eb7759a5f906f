"""Decide the stability of a continuous loop with an exact delay.

Up to some frequency a Padé approximant equals the delay to within rounding error, and the full loop
with it is searched for poles like any rational loop. Beyond that frequency the loop gain must be
below 1, so that no phase can destabilize it. This method is our own.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from largegap.dense.feedback import spectral_radii
from largegap.dense.modes import LEAST_DAMPING_RATIO
from largegap.dense.precision import RELATIVE_ROUNDOFF
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weights import Hardware, pade_bandwidth, pade_order, transfer_function
from largegap.loops.examination import (
    LoopCheck,
    examine_loop,
    undecided,
    with_evidence,
    with_model_remarks,
)
from largegap.loops.small_gain import SmallGainTest, fine_grid
from largegap.model.contract import Feedback
from largegap.shortfall import Shortfall, time_limit_notes
from largegap.solvers.interface import Array
from largegap.surrogate.open_model import OpenModel
from largegap.wording import format_frequency

# The highest order of a Padé approximant, in each channel.
MAX_PADE_ORDER = 64
# The approximant is exact up to this multiple of the last frequency at which the loop gain exceeds
# the inverse of this number.
_BAND_FACTOR = 2.0
# It is exact over at least this fraction of the widest band possible, which takes ten states.
_LEAST_BAND_FRACTION = 0.05
# A peak that is found on a frequency grid may be below the true one by this fraction.
_PEAK_GRID_ERROR = 0.02


def examine_delayed(
    full: OpenModel, K: StateSpace, hardware: Hardware, list_all: bool
) -> LoopCheck:
    """Decide whether a continuous controller K stabilizes the full model behind a delay.

    The loop is searched with a Padé approximant that is exact in a band, beyond which the loop gain
    must be below 1, so that no phase can destabilize it. That is shown by the energy bound of the
    model's spectral enclosure if possible, and else by a small-gain test on a surrogate. Without
    either, the check is undecided, and gives the ``obstacle`` as its reason. Unless ``list_all`` is
    set, the search ends at the first growing pole.
    """
    model, delay = full.model, hardware.delay
    controller = hardware.actuator_and_sensor.plant_controller_for(K)
    gain_at_infinity = abs(la.eigvals(controller.D @ model.dynamics.D)).max()
    if gain_at_infinity >= 1:
        verdict = (
            f"The closed loop is not stable: its feedthroughs have the gain {gain_at_infinity:.3g}"
            ", so any delay gives it infinitely many poles that do not decay. Add a low-pass "
            "filter to the controller."
        )
        check = LoopCheck(
            False, np.empty(0, complex), verdict, math.inf, (Shortfall.UNSTABLE_LOOP,)
        )
        return with_model_remarks(model, check)

    def search(band: float) -> tuple[LoopCheck, float]:
        """Search the full loop for poles, with a Padé approximant in place of the delay.

        The approximant is exact to rounding error up to the frequency ``band``, if its highest
        order allows. The frequency up to which it really is so is returned with the check.
        """
        states = max(1, pade_order(band * delay, RELATIVE_ROUNDOFF, MAX_PADE_ORDER))
        rational = hardware._replace(states=states).rational.plant_controller_for(K)
        check = examine_loop(model, rational, list_all)
        return check, pade_bandwidth(states, RELATIVE_ROUNDOFF) / delay

    widest_band = pade_bandwidth(MAX_PADE_ORDER, RELATIVE_ROUNDOFF) / delay
    controller_at, poles = transfer_function(controller), la.eigvals(controller.A)
    feedback = Feedback(lambda points: abs(controller_at(points)), poles)
    enclosure_band = model.enclosure.small_gain_beyond(feedback)
    if enclosure_band <= widest_band:
        check, _ = search(enclosure_band)
        return _with_delay_evidence(check, enclosure_band, "the model's energy")

    test = SmallGainTest(full)
    loop_around = partial(_HighFrequencyLoop, controller_at, poles, widest_band)
    high_frequencies = loop_around(test.schur)
    check, band = search(high_frequencies.band)
    if check.stable is None or _shows_instability(check, band):
        return _restricted_to_band(check, band)
    outcome = test.run(loop_around)
    high_frequencies, obstacle = outcome.loop, outcome.obstacle
    if not obstacle:
        if high_frequencies.band > band:
            check, band = search(high_frequencies.band)
        if _shows_instability(check, band):
            return _restricted_to_band(check, band)
        if high_frequencies.peak < 1 - _PEAK_GRID_ERROR:
            source = "a surrogate that was checked on the full model"
            return _with_delay_evidence(check, high_frequencies.band, source)
        obstacle = (
            f"the loop gain is still {high_frequencies.peak:.3g} there, and should be below 1"
        )
    note = Shortfall.UNBOUNDED_REMAINDER.note(
        subject=f"the effect of the delay above {format_frequency(band)}", cause=obstacle
    )
    return undecided([*time_limit_notes(), note])


def has_small_gain_beyond_pade(K: StateSpace, hardware: Hardware, plant: SchurForm) -> bool:
    """Tell whether a small loop's gain is below 1 beyond the band of any Padé approximant.

    Otherwise its stability with the exact delay cannot be shown, and the H2 design rejects K.
    """
    widest_band = pade_bandwidth(MAX_PADE_ORDER, RELATIVE_ROUNDOFF) / hardware.delay
    K = hardware.actuator_and_sensor.plant_controller_for(K)
    high_frequencies = _HighFrequencyLoop(transfer_function(K), la.eigvals(K.A), widest_band, plant)
    return high_frequencies.peak < 1 - _PEAK_GRID_ERROR


def _shows_instability(check: LoopCheck, band: float) -> bool:
    """Tell whether a check with a Padé approximant shows that the delayed loop is not stable.

    Only a pole within the ``band``, where the approximant is exact, belongs to the delayed loop.
    """
    inside = check.poles[abs(check.poles) <= band]
    if Shortfall.UNSTABLE_LOOP in check.shortfalls:
        inside = inside[inside.real > 0]
    return check.stable is False and inside.size > 0


def _restricted_to_band(check: LoopCheck, band: float) -> LoopCheck:
    """Return the check without any claim beyond the band in which the Padé approximant is exact.

    Poles beyond it belong to the approximant, and need not be poles of the loop with the exact
    delay. The ``growth_bound`` on the poles' real parts is dropped for the same reason.
    """
    return replace(check, poles=check.poles[abs(check.poles) <= band], growth_bound=math.inf)


def _with_delay_evidence(check: LoopCheck, band: float, source: str) -> LoopCheck:
    """Record in the check that ``source`` shows a loop gain below 1 beyond the ``band``.

    That is why a pole search with a Padé approximant holds for the exact delay, and the report says
    so.
    """
    return with_evidence(
        check,
        f"The result holds for the exact delay: above {format_frequency(band)} the loop gain is "
        f"below 1, as shown by {source}.",
    )


class _HighFrequencyLoop:
    """A delayed loop around a small plant, at the frequencies where only its gain is considered.

    It is a ``SmallLoop``, whose small-gain test shows that the full model's loop gain is on the
    same side of 1 there. No Padé approximant is exact beyond ``widest_band``.

    Attributes
    ----------
    band
        The frequency up to which the approximant has to be exact.
    peak
        The largest spectral radius of ``K G`` beyond that.
    """

    needs_every_resonance = True

    def __init__(
        self,
        controller_at: Callable[[Array], Array],
        controller_poles: Array,
        widest_band: float,
        plant: SchurForm,
    ) -> None:
        """Find the band in which a delay's phase matters to a loop, and the peak gain beyond it.

        A Padé approximant must be exact in that ``band``, which reaches well past the last
        frequency of high loop gain, but not past ``widest_band``. If the ``peak`` beyond it is
        below 1, no phase can destabilize the loop there. ``controller_at`` is the transfer function
        of the controller K.
        """
        self._controller_at = controller_at
        least_band = _LEAST_BAND_FRACTION * widest_band
        # The two artificial poles extend the frequency grids over all possible bands.
        self.poles = np.r_[controller_poles, -widest_band, -least_band]
        frequencies = fine_grid(np.r_[plant.poles, self.poles])
        points = self.points(frequencies)
        gains = spectral_radii(self._controller_at(points) @ plant.values(points))
        last_high_gain = frequencies[gains > 1 / _BAND_FACTOR].max(initial=0)
        self.band = float(np.clip(_BAND_FACTOR * last_high_gain, least_band, widest_band))
        self.peak = float(gains[np.searchsorted(frequencies, self.band) - 1 :].max())

    def points(self, frequencies: Array) -> Array:
        """Return points just right of the imaginary axis, which avoid any undamped pole.

        They are the contour on which the small-gain test bounds the effect of the surrogate's
        error.
        """
        return np.asarray((LEAST_DAMPING_RATIO + 1j) * frequencies)

    def gains(self, points: Array) -> Array:
        """Return ``|K|`` over the distance of the peak loop gain from 1, or 0 within the band.

        The ``band`` is where a delay's phase matters, and ``peak`` is the largest loop gain beyond
        it. An error in G times this is the fraction of that distance which it uses up, so the
        small-gain test weights the surrogate's error with it. Within the band a pole search with a
        Padé approximant decides instead.
        """
        distance = max(abs(1 - self.peak), _PEAK_GRID_ERROR)
        is_beyond = (abs(points) > self.band)[:, None, None]
        return np.asarray(abs(self._controller_at(points)) * is_beyond / distance)

    def radii(self, points: Array, errors: Array) -> Array:
        """Return how far errors in G can move the loop gain, relative to its distance from 1.

        These are the spectral radii of the small-gain test, one for each point. If all are below 1,
        the full model's loop gain is on the same side of 1 as the surrogate's.
        """
        return spectral_radii(self.gains(points) @ abs(errors))

    def total(self, frequencies: Array, radii: Array) -> float:
        """Return the largest radius, since frequencies do not interact in a continuous loop.

        ``radii`` are the spectral radii of the surrogate's error as the loop feeds it back, one for
        each frequency. The small-gain test passes if the result is well below 1.
        """
        return float(radii.max())
