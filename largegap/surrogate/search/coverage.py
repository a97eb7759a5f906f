"""Which points of the right half-plane some Krylov spaces have ruled out, and where to go next."""

import math
from collections.abc import Sequence

import numpy as np

from largegap.model.time_scales import SHARP
from largegap.solvers.interface import Array
from largegap.surrogate import shifts
from largegap.surrogate.search.arnoldi import Arnoldi
from largegap.surrogate.search.findings import Searchable

# How far ``‖φ‖`` must be above √n, for a real and for a complex v. A pole is missed with a chance
# of one over the first, or over the square of the second.
_CONFIDENCE = 1e3, 50.0
# Poles are located to this relative accuracy.
RESOLUTION = 1e-4
# Poles below this share of the first shift cannot be told from zero. Nor can those below this
# many times the frequency that rounding gives to a rigid body.
_SLOWEST, _RIGID = 1e-9, 30.0
# Test points to a decade: on the imaginary axis, where ``‖φ‖`` is least, and on two other rays.
_ON_AXIS, _ON_RAYS = 50, 8
# A complex shift is for a stretch of the axis: this many times the distance to the poles there, and
# between these shares of the frequency. A real one reaches this factor each way.
_STRETCH, _SHARES, _RATIO = 5.0, (2e-3, 0.42), 12.0
# Two shifts are taken at once while the open points span this ratio.
_APART = 3.0


class Coverage:
    """The finished ``spaces``, and the test ``points`` that they leave open.

    Those lie in the quarter disc in which an unstable pole could be.
    """

    def __init__(self, model: Searchable) -> None:
        self.reach = (1 + SHARP) * model.scales.reach
        self.slowest = max(_SLOWEST * model.scales.start, _RIGID * math.sqrt(model.slack))
        self._size = model.size
        self.spaces: list[Arnoldi] = []
        self._failed: list[complex] = []
        self.points = np.empty(0, complex)

    def add(self, space: Arnoldi, target: complex | None) -> None:
        self.spaces.append(space)
        if target is not None and self.progress(space, target) < 1:
            self._failed.append(space.shift)
        points = np.concatenate([self.grid(), *map(self._dips, self.spaces)])
        self.points = points[self.is_open(points)]

    def progress(self, space: Arnoldi, point: complex) -> float:
        """Return the share of the digits that it takes to rule out a point."""
        return float(np.log(space.growth(np.array([point]))[0]) / np.log(self._enough(space)))

    def best_parent(self, shift: complex, target: complex) -> Arnoldi | None:
        """Return the space to go on from, unless a fresh random vector is as good."""
        rate = abs(shift)
        points = self._aside(np.r_[target, 1j * rate * np.geomspace(0.7, 1.4, 6)])
        best, head = None, -math.log(_CONFIDENCE[bool(shift.imag)])
        for space in self.spaces:
            if not space.invariant and (shift.imag or not np.iscomplexobj(space.last)):
                logs = np.minimum(space.last_log(points), math.log(self._enough(space)))
                if (
                    gain := np.quantile(logs, 0.2) - math.log(_CONFIDENCE[space.complex_start])
                ) > head:
                    best, head = space, gain
        return best

    def _enough(self, space: Arnoldi) -> float:
        return _CONFIDENCE[space.complex_start] * math.sqrt(self._size)

    @staticmethod
    def has_holes(space: Arnoldi, window: Array, points: Array) -> bool:
        """Tell whether open points lie within a window, as they do beside a pole not yet found."""
        radius = abs(1j * window - space.shift).max(initial=0)
        within = (points.imag > window.min(initial=np.inf)) & (points.imag < window.max(initial=0))
        return bool((within & (abs(points - space.shift) < radius)).any())

    def _leaves(self, space: Arnoldi, points: Array) -> Array:
        return np.asarray(space.growth(points) < self._enough(space))

    def is_open(self, points: Array) -> Array:
        """Mark the points that no space rules out."""
        marks = np.ones(len(points), bool)
        for space in reversed(self.spaces):
            if marks.any():
                marks[marks] = self._leaves(space, points[marks])
        return marks

    def grid(self, *others: Arnoldi) -> Array:
        least = min(abs(space.values).min(initial=np.inf) for space in [*self.spaces, *others])
        lowest = np.clip(least / 3, self.slowest, max(self.slowest, self.reach / 10))
        decades = abs(np.log10(self.reach / lowest))
        axis, rays = (
            np.geomspace(lowest, self.reach, 2 + int(n * decades)) for n in (_ON_AXIS, _ON_RAYS)
        )
        return self._aside(np.r_[1j * axis, np.outer(rays, np.exp([0.15j, 0.95j])).ravel()])

    def _dips(self, space: Arnoldi) -> Array:
        """Return a point beside each Ritz value near the half-plane, and between each two."""
        values = space.values[
            (abs(space.values) < 2 * self.reach) & (space.values.real > -abs(space.values.imag))
        ]
        points = on_right(values) / np.maximum(1, abs(values) / self.reach)
        heights = np.unique(points.imag)
        return self._aside(np.r_[points, 0.5j * (heights[1:] + heights[:-1])])

    def _aside(self, points: Array) -> Array:
        return np.asarray(points + np.maximum(RESOLUTION * abs(points), self.slowest))

    def with_one_more(self, space: Arnoldi) -> tuple[Array, Array]:
        """Return the points that a space leaves open, and the frequencies that only it covers."""
        points, dips = self.points if self.spaces else self.grid(space), self._dips(space)
        left, dips = self._leaves(space, points), dips[self._leaves(space, dips)]
        window = points.imag[~left & (points.real < 2 * self._aside(1j * points.imag).real)]
        return np.r_[points[left], dips[self.is_open(dips)]], window

    def next_shifts(self, at_hand: Sequence[complex]) -> dict[complex, complex]:
        """Return a shift, with its target, for the lowest and for the highest open point."""
        points, plan = self.points, dict[complex, complex]()
        low, high = points[abs(points).argmin()], points[points.imag.argmax()]
        poles = np.concatenate([space.values for space in self.spaces])
        poles, used = poles.real + 1j * abs(poles.imag), [space.shift for space in self.spaces]
        for end, side in [(low, 1), (high, -1)][: 1 + int(abs(high) > _APART * abs(low))]:
            near = [
                s
                for s in at_hand
                if abs(s - end)
                < (
                    0.6 * abs(end)
                    if s.imag
                    else _RATIO * min(abs(s), max(abs(end), abs(poles).min()))
                )
            ]
            shift = shifts.choose(end, poles, [s for s in near if s not in (*used, *plan)])
            if shift not in at_hand or shift in used:
                shift = self._new_shift(complex(end), side, poles, real=not shift.imag)
            plan[shift * (1 + _SHARES[0] * used.count(shift))] = complex(end)
        return plan

    def _new_shift(self, end: complex, side: int, poles: Array, real: bool) -> complex:
        """Place a shift for the open points from ``end`` upwards, or downwards."""
        reals = np.array([space.shift.real for space in self.spaces if not space.shift.imag])
        rate, moduli = abs(end), abs(self.points)
        if rate < abs(poles).min():  # Below its slowest pole a model is flat.
            return max(min(abs(poles).min(), reals.min() / _RATIO), self.slowest)
        if real and not (abs(np.log(reals / rate)) < 1.5 * np.log(_RATIO)).any():
            farthest = np.clip(
                moduli.max() if side > 0 else moduli.min(), rate / _RATIO**2, rate * _RATIO**2
            )
            return math.sqrt(rate * farthest)
        share = (
            _SHARES[1]
            if real
            else np.clip(_STRETCH * shifts.clearance(end, poles) / rate, *_SHARES)
        )
        share = min([share, *(0.4 * abs(end - shift) / rate for shift in self._failed)])
        near = self.points[abs(self.points - end) <= 2 * rate * share / (1 - side * share)]
        low, high = near.imag.min(), near.imag.max()
        return complex(end.real + max((high - low) / 3, share * rate / 10), (low + high) / 2)

    def rate(self) -> float:
        """Return the real part beyond which the open points, moved to the right, are ruled out."""
        bound, points = math.inf, self.points
        for rate in np.geomspace(self.reach, points.real.min(), 60):
            if self.is_open(np.maximum(points.real, rate) + 1j * points.imag).any():
                break
            bound = float(rate)
        return bound


def on_right(values: Array) -> Array:
    """Return the nearest point of the upper right quadrant to each value or its conjugate."""
    return np.asarray(np.maximum(values.real, 0) + 1j * abs(values.imag))
