"""Delays and sample times 10% to either side of their limits, on the models of other families."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

import largegap as lg
from bench.jobs import Row
from bench.trust.controllers import as_given, textbook
from bench.trust.families import FAMILIES
from bench.trust.trials import Trial
from bench.trust.truth import in_samples, loop_of
from largegap.dense.statespace import StateSpace

# The families that each kind of lag takes its models from. A sampled twin is a sum of modes.
_MODAL = [
    "beams",
    "plates",
    "reactions",
    "flows",
    "copies",
    "buckling",
    "chemistry",
    "platoons",
    "lines",
]
LAGS = {"delays": [*FAMILIES], "samples": _MODAL}
_OFFSET = 0.1


class LagTrial(Trial):
    def __init__(self, kind: str, seed: int) -> None:
        family = LAGS[kind][seed % len(LAGS[kind])]
        super().__init__(family, seed)
        self._sampled, self._late = kind == "samples", int(self._rng.integers(2))
        self._about |= {"family": kind, "form": [family, *self._about["form"]]}

    def rows(self) -> Iterator[Row]:
        for name, K in self._stabilizing():
            if limit := _first_limit(partial(self._is_stable, K), 1e-3 / self.twin.rate):
                yield from self._beside(name, K, limit)

    def _stabilizing(self) -> Iterator[tuple[str, StateSpace]]:
        """Yield textbook controllers at a gain above 1, and perhaps ours."""
        found = 0
        for _ in range(8):
            name, K = textbook(self._rng, self.system, self.twin.rate)
            loop = loop_of(self.twin, K)
            gains = self._rng.permutation(1.5 / loop.peak * 2.0 ** np.arange(8))
            gain = next((g for g in gains if all(loop.is_stable(g * f) for f in (1, 0.8, 1.2))), 0)
            if gain and (found := found + 1) <= 2:
                yield name, K._replace(C=gain * K.C, D=gain * K.D)
            if found == 2:
                break
        if self._designs or not found:
            design, _ = self._run("stabilize", partial(lg.stabilize, self.system, time_limit=60))
            if design is not None and design.covered:
                own = design.controller
                yield "ours", StateSpace(own.A / self.speed, own.B / self.speed, own.C, own.D)

    def _is_stable(self, K: StateSpace, lag: float) -> bool:
        """A controller in w is its own Tustin transform."""
        if self._sampled:
            return loop_of(in_samples(self.twin, lag, self._late), K).is_stable()
        return loop_of(self.twin, K).is_stable(delay=lag)

    def _beside(self, name: str, K: StateSpace, limit: float) -> Iterator[Row]:
        for lag in limit * np.array([1 - _OFFSET, 1 + _OFFSET]):
            truth = self._is_stable(K, lag)
            controller, delay = self._as_given(K, lag)
            call = partial(lg.check_loop, self.system, controller, delay=delay)
            check, row = self._run("check_loop", call)
            row |= {
                "far": True,
                "detail": f"{name} at {lag / limit - 1:+.0%} of {limit:.3g}; truly stable: {truth}",
            }
            if check is not None:
                row["said"].append(check.verdict)
                if check.stable is not None:
                    row["outcome"] = "right" if check.stable == truth else "false"
            yield row

    def _as_given(self, K: StateSpace, lag: float) -> tuple[Any, float]:
        if not self._sampled:
            return as_given(K, 1, self.speed), lag / self.speed
        parts = signal.cont2discrete(tuple(K), lag, "bilinear")[:4] if K.order else K
        return signal.StateSpace(*parts, dt=lag / self.speed), self._late * lag / self.speed


def _first_limit(is_stable: Callable[[float], bool], lag: float) -> float | None:
    """Return a lag at which the loop turns unstable, if it is stable at the one given."""
    if not is_stable(lag):
        return None
    for _ in range(14):
        if not is_stable(high := 2 * lag):
            while high > 1.01 * lag:
                middle = np.sqrt(lag * high)
                lag, high = (middle, high) if is_stable(middle) else (lag, middle)
            return float(high)
        lag = high
    return None
