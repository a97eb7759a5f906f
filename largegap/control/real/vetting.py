"""Show that the full model cannot change what a loop does with its surrogate.

Let Q be what the loop feeds back of an error Δ in G. While the spectral radius of ``|Q Δ|`` is
below 1 along a line, no pole crosses that line on the way from the surrogate to the full model.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from largegap.budget import limit_reached, out_of_time
from largegap.control.shaping import first_look
from largegap.dense.discrepancy import Discrepancy, Size, frequency_grid
from largegap.dense.feedback import loop_gains
from largegap.dense.statespace import Triangular
from largegap.model.contract import DENSE_LIMIT, Feedback, Model
from largegap.solvers.interface import Array
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.surrogate import LARGEST, Surrogate

log = logging.getLogger(__name__)

# Δ is an estimate, so the radius must be below the first. Refinement aims at the second.
ALLOWED, _GOAL = 0.1, 0.03
# The loop is looked at anew up to so many times.
_LOOKS = 12
# The full model is asked at this many points.
_POINTS = 6


class SmallLoop(Protocol):
    """A real loop around a small plant. ``poles`` are where it is not smooth."""

    poles: Array

    @property
    def needs_every_peak(self) -> bool:
        """Whether a resonance that the plant lacks could change its verdict."""

    def points(self, frequencies: Array) -> Array:
        """Return the points of its line."""

    def gains(self, points: Array) -> Array:
        """Return ``|Q|`` for an error at each point."""

    def radii(self, points: Array, errors: Array) -> Array:
        """Return the spectral radius of ``|Q Δ|``, or a bound on it, for Δ at each point."""

    def total(self, frequencies: Array, radii: Array) -> float:
        """Return what the errors at all those frequencies can do together."""


Loop = TypeVar("Loop", bound=SmallLoop)


def fine_grid(poles: Array) -> Array:
    """Return frequencies that meet each peak to about 1%."""
    grid = np.log(frequency_grid(poles))
    return np.asarray(np.exp(np.interp(np.arange(4 * len(grid) - 3) / 4, range(len(grid)), grid)))


class Vetting(Generic[Loop]):
    """A surrogate of its own, which shares no step with a design, and the ``loop`` around that."""

    def __init__(self, model: Model, around: Callable[[Triangular], Loop]) -> None:
        self.surrogate, self._around = Surrogate(model), around
        first_look(self.surrogate)
        self.radius = math.inf

    def obstacle(self) -> str:
        """Return what prevents a verdict, if anything. A small model is at last taken whole."""
        obstacle, model = self._refined(), self.surrogate.model
        is_small = model.dynamics.space.size <= DENSE_LIMIT
        if not obstacle or self.surrogate.exact or not is_small or out_of_time():
            return obstacle
        whole = Surrogate(model, DENSE_LIMIT, self.surrogate.unstable)
        if not whole.exact:  # It is known only by its products.
            return obstacle
        self.surrogate = whole
        first_look(whole)
        return self._refined()

    def _refined(self) -> str:
        """Refine until the full model must do as the loop does. Return what prevents that."""
        surrogate, gathered = self.surrogate, False
        surrogate.include(surrogate.unstable.values)
        for _ in range(_LOOKS):
            self.snapshot = Snapshot(surrogate, None if surrogate.exact else math.inf)
            self._plant = Triangular(self.snapshot.open_loop)
            self.loop = loop = self._around(self._plant)
            surrogate.measure_by(partial(_change, loop))
            before = surrogate.order
            surrogate.refine_response(Size(math.inf, _GOAL), min(2 * before, LARGEST))
            if out_of_time():
                return f"the time limit of {limit_reached():g} s ran out"
            if surrogate.order > before:
                continue
            if not surrogate.error.hinf <= ALLOWED:
                break
            if loop.needs_every_peak and not gathered:
                reach = surrogate.model.fence.quiet_beyond(Feedback(loop.gains, loop.poles))
                if not (gathered := surrogate.gather_resonances(reach)):
                    return "too many barely damped modes might matter to it"
                if surrogate.order > before:
                    continue
            radius, worst = self._on_the_full_model()
            self.radius = max(radius, surrogate.error.hinf)
            if self.radius <= ALLOWED:
                return ""
            if not surrogate.can_grow():
                break
            surrogate.enrich([worst])
        return (
            f"a surrogate of order {surrogate.order} is not accurate enough for it, as happens "
            "close to the limit of stability, or where very many modes matter"
        )

    def _on_the_full_model(self) -> tuple[float, complex]:
        """Return the largest radius, and its place. The most delicate point gets a true solve."""
        surrogate, loop, plant = self.surrogate, self.loop, self._plant
        log.info("checking the surrogate on the full model")
        points = loop.points(frequency_grid(np.r_[plant.poles, loop.poles]))
        G, gains = plant.values(points), loop.gains(points)
        delicacy = loop_gains(gains @ abs(G))
        heeded = np.flatnonzero(delicacy > 0)
        if not heeded.size:
            return 0.0, 0j
        parts = np.array_split(heeded, min(_POINTS, len(heeded)))
        chosen = [part[delicacy[part].argmax()] for part in parts]
        true = surrogate.true_values(points[chosen])
        # Far beyond the plant's poles, or beside a chain of them, a solve has few digits left.
        if abs(plant.poles).min() < points[j := chosen[delicacy[chosen].argmax()]].imag:
            true[chosen.index(j)] = surrogate.model.dynamics.transfer(complex(points[j]))
        radii = loop.radii(points[chosen], true - G[chosen])
        dropped = _change(loop, surrogate.form, plant).error.hinf
        return max(float(radii.max()), dropped), complex(points[chosen][radii.argmax()])


def _change(loop: SmallLoop, new: Triangular, old: Triangular) -> Discrepancy:
    frequencies = frequency_grid(np.r_[new.poles, old.poles, loop.poles])
    points = loop.points(frequencies)
    radii = loop.radii(points, new.response(points) - old.response(points))
    radii = np.clip(radii, np.finfo(float).tiny ** 0.25, np.finfo(float).max ** 0.25)
    total = loop.total(frequencies, radii)
    # Refinement goes where the radii pass its goal, so they carry the total.
    return Discrepancy(frequencies, radii * total / radii.max(), Size(total, total), Size(1.0, 1.0))
