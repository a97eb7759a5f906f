"""The report's plots. No name from a file is drawn: those stay text, in the captions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from largegap.solvers.interface import Array

Drawing = Callable[[Any], object]

_FULL, _SMALL, _OPEN, _FAINT = "#1f4e79", "#e07b00", "#b02a30", "#8a8f98"
# A logarithmic axis shows at most this ratio, and an error of at most so many percent.
_DEPTH, _WORST = 1e-8, 1e3
# A response that grows is shown until it is this many times the controlled one.
_RUNAWAY = 30.0


class Unit(NamedTuple):
    """A unit of frequency, and its size in radians per unit time."""

    name: str
    size: float


RADIANS, HERTZ = Unit("rad/s", 1.0), Unit("Hz", 2 * np.pi)


class Spectrum(NamedTuple):
    """Plots over some ``frequencies``, with a ``band`` shaded."""

    frequencies: Array
    unit: Unit
    band: tuple[float, float] | None = None

    def _begin(self, ax: Any, title: str, y: str) -> Array:
        x = self.frequencies / self.unit.size
        ax.set(title=title, xlabel=f"frequency ({self.unit.name})", ylabel=y, xscale="log")
        ax.set_xlim(x[0], x[-1])
        ax.grid(True, alpha=0.25)
        if self.band:
            low, high = np.divide(self.band, self.unit.size)
            ax.axvspan(max(low, x[0]), high, color=_FULL, alpha=0.07, lw=0)
        return np.asarray(x)

    def magnitude(self, full: Array, small: Array, ax: Any) -> None:
        x = self._begin(ax, "Magnitude", "gain")
        ax.loglog(x, abs(full), color=_FULL, lw=2, label="full")
        ax.loglog(x, abs(small), color=_SMALL, ls="--", label="small")
        _limit_depth(ax)
        ax.legend()

    def phase(self, full: Array, small: Array, ax: Any) -> None:
        x, own = self._begin(ax, "Phase", "degrees"), np.unwrap(np.angle(full))
        ax.plot(x, np.degrees(own), color=_FULL, lw=2, label="full")
        near, top = np.unwrap(np.angle(small)), abs(full).argmax()
        near += 2 * np.pi * np.round((own - near)[top] / (2 * np.pi))
        ax.plot(x, np.degrees(near), color=_SMALL, ls="--", label="small")
        ax.legend()

    def error(self, full: Array, small: Array, ax: Any) -> None:
        x = self._begin(ax, "Error", "% of the gain")
        ax.loglog(x, 100 * abs(small / full - 1), color=_FAINT)
        low, high = ax.get_ylim()
        high = min(high, _WORST)
        ax.set_ylim(np.clip(low, _DEPTH * high, high / 100), high)

    def rejection(self, alone: Array, closed: Array, ax: Any) -> None:
        x = self._begin(ax, "In frequency", "gain")
        ax.loglog(x, alone, color=_OPEN, label="open loop")
        ax.loglog(x, closed, color=_FULL, label="closed loop")
        _limit_depth(ax)
        ax.legend()


def _limit_depth(ax: Any) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, _DEPTH * high), high)


def in_time(
    title: str, times: Array, signal: Array, ax: Any, color: str = _FULL, span: Array | None = None
) -> None:
    """The axis holds the values in ``span`` too."""
    ax.set(title=title, xlabel="time", xlim=(0, times[-1]))
    ax.grid(True, alpha=0.25)
    ax.ticklabel_format(scilimits=(-2, 4))
    if span is not None:
        ax.update_datalim(np.c_[0 * span, span])
    ax.plot(times[: len(signal)], signal, color=color, lw=1.2)


def steps(times: Array, alone: Array, closed: Array, runs_away: bool) -> list[Drawing]:
    """Return a plot for each loop. They share a scale, unless one would vanish on it."""
    limit, both = _RUNAWAY * abs(closed).max(), np.r_[alone, closed]
    beyond = np.flatnonzero(~(abs(alone) <= limit))
    if runs_away and beyond.size:
        alone = alone[: max(beyond[0], 2) + 1]
    span = None if beyond.size else both
    return [
        partial(in_time, "Open loop, after a step", times, alone, color=_OPEN, span=span),
        partial(in_time, "Closed loop, after a step", times, closed, span=span),
    ]
