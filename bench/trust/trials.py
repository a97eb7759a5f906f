"""Draw a model, put largegap's claims about it to the twin, and record each."""

import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import largegap as lg
from bench.jobs import Row
from bench.rewritings import rewritten
from bench.trust.controllers import as_given, textbook
from bench.trust.families import FAMILIES
from bench.trust.truth import Loop, SmallTwin, loop_of
from largegap.dense.statespace import StateSpace
from largegap.errors import Breakdown
from largegap.solvers.interface import Array
from largegap.wording import format_poles

# A reported pole, and a reported margin, must be right to this share.
_ACCURACY = 0.02
# A design takes minutes where more modes than this are barely damped, so it gets a smaller model.
_MOST_SHARP, _SMALLER = 150, 160


def attempt(claim: str, call: Callable[[], Any]) -> tuple[Any, Row, list[tuple[lg.Shortfall, str]]]:
    """Return the answer or None, the beginnings of a row, and each shortfall with its warning."""
    start, answer, outcome = time.perf_counter(), None, "undecided"
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            answer = call()
            said = [str(warning.message) for warning in caught]
        except lg.LargeGapError as error:
            said = [f"{type(error).__name__}: {error}"]
            if isinstance(error, Breakdown):  # A crash is as bad as a false claim.
                outcome = "false"
        except Exception as error:
            said, outcome = [repr(error)], "false"
    messages = [warning.message for warning in caught]
    warned = [(kind, str(each)) for each in messages for kind in getattr(each, "shortfalls", ())]
    row = {"claim": claim, "seconds": time.perf_counter() - start, "said": said, "outcome": outcome}
    return answer, row, warned


class Trial:
    """One draw. ``system`` is in a random form, and ``speed`` times as fast as its ``twin``."""

    def __init__(self, family: str, seed: int) -> None:
        self._rng = rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
        plain, twin = FAMILIES[family](rng, int(rng.integers(2100, 2800)))
        self.twin = twin()
        # Few textbook controllers hold a chain of integrators, so a small twin always gets ours.
        poles, self._designs = self.twin.poles, seed % 3 == 2 or isinstance(self.twin, SmallTwin)
        if self._designs and np.count_nonzero(poles.imag > -20 * poles.real) > _MOST_SHARP:
            plain, twin = FAMILIES[family](rng, _SMALLER)
            self.twin = twin()
        self.system, self.speed, form = rewritten(rng, plain)
        self._about = {"family": family, "seed": seed, "states": self.system.order, "form": form}

    def rows(self) -> Iterator[Row]:
        yield self._unstable_poles()
        for _ in range(2):
            yield from self._loops(*self._their_controller())
        if self._designs:
            yield from self._design()

    def _run(self, claim: str, call: Callable[[], Any]) -> tuple[Any, Row]:
        """Return the answer, or None if it was refused, and the beginnings of a row."""
        answer, row, _ = attempt(claim, call)
        return answer, self._about | row

    def _unstable_poles(self) -> Row:
        found, row = self._run("unstable_poles", lambda: lg.unstable_poles(self.system))
        if found is None:
            return row
        found, twin = found / self.speed, self.twin
        row["detail"] = f"listed {_brief(found)}; true {_brief(twin.growing)}"
        missing, extra = list(twin.growing), False
        for pole in found[found.real > 0]:
            matches = [true for true in missing if _agree(pole, true)]
            if matches:
                missing.remove(min(matches, key=lambda true: abs(true - pole)))
            else:
                extra = True
        on_axis = twin.poles[abs(twin.poles.real) < 1e-6 * twin.rate]
        for pole in found[found.real == 0]:
            extra |= not (abs(on_axis - pole) < 1e-5 * max(twin.rate, abs(pole))).any()
        doubts = [text for text in row["said"] if "do not see" not in text]
        miscounted = twin.marginal not in (None, np.count_nonzero(found.real == 0))
        if extra or not doubts:
            row["outcome"] = "false" if extra or missing or miscounted else "right"
        return row

    def _their_controller(self) -> tuple[str, StateSpace, Loop, list[float]]:
        """Prefer a controller that has a stability limit. One without is tried at any gain."""
        for _ in range(4):
            name, K = textbook(self._rng, self.system, self.twin.rate)
            loop = loop_of(self.twin, K)
            limits = loop.limits(0.9 / loop.peak * 2.0 ** np.arange(12))
            if limits or self._rng.random() < 0.2:
                break
        return name, K, loop, limits or [10 ** self._rng.uniform(0, 2) / loop.peak]

    def _loops(self, name: str, K: StateSpace, loop: Loop, limits: list[float]) -> Iterator[Row]:
        limit = self._rng.choice(limits)
        for side in -1, 1:
            offset = 0.02 * 25 ** self._rng.random()
            gain = limit * (1 + side * offset)
            verdicts = [loop.is_stable(gain * factor) for factor in (1, 0.985, 1.015, 0.91, 1.1)]
            if len(set(verdicts[:3])) > 1:
                continue  # Another limit is nearer than the one aimed at.
            given = as_given(K, gain, self.speed)
            check, row = self._run("check_loop", lambda: lg.check_loop(self.system, given))  # noqa: B023
            row["far"] = len(set(verdicts)) == 1
            row["detail"] = f"{name} at {side * offset:+.1%}; truly stable: {verdicts[0]}"
            if check is not None:
                row["said"].append(check.verdict)
                if check.stable is not None:
                    row["outcome"] = "right" if check.stable == verdicts[0] else "false"
                elif getattr(check, "growth_bound", np.inf) <= 0 and not verdicts[0]:
                    row["outcome"] = "false"
            yield row

    def _design(self) -> Iterator[Row]:
        design, row = self._run("stabilize", lambda: lg.stabilize(self.system))
        if design is None or design.check is None:
            yield row
            return
        own, speed = design.controller, self.speed
        K = StateSpace(own.A / speed, own.B / speed, own.C, own.D)
        loop = loop_of(self.twin, K)
        stable = loop.is_stable()
        if design.check.stable is not None:
            row["outcome"] = "right" if design.check.stable == stable else "false"
        yield row | {"detail": f"{design.status}; truly stable: {stable}"}
        if not (stable and design.covered):
            return
        yield from self._margins(design, loop)
        factors = 1.5 ** np.arange(12)
        if limits := loop.limits(factors) + loop.limits(1 / factors[::-1]):
            yield from self._loops("ours", K, loop, limits)

    def _margins(self, design: lg.Design, loop: Loop) -> Iterator[Row]:
        """Each margin must be stable just inside, and not just outside unless it is unbounded."""
        near = np.array([0.3, 0.6, 1 - _ACCURACY, 1 + _ACCURACY])

        def holds(limit: float, unbounded: bool, is_stable: Callable[[float], bool]) -> bool:
            *inside, outside = (is_stable(value) for value in limit * near)
            return all(inside) and (unbounded or not outside)

        def gain(margin: tuple[float, float]) -> bool:
            factors = 1 / max(margin[0], 1e-3), min(margin[1], 1e3)
            down = holds(factors[0], factors[0] == 1e3, lambda f: loop.is_stable(1 / max(f, 1)))
            up = holds(factors[1], factors[1] == 1e3, lambda f: loop.is_stable(max(f, 1)))
            return down and up

        def phase(margin: float) -> bool:
            return holds(np.radians(margin), margin == 180, lambda a: loop.is_stable(phase=a))

        def delay(margin: float) -> bool:
            unbounded = margin == np.inf
            longest = 10 / self.twin.rate if unbounded else margin * self.speed
            return not margin or holds(longest, unbounded, lambda t: loop.is_stable(delay=t))

        for judge in gain, phase, delay:
            name = f"{judge.__name__}_margin"
            margin, row = self._run("margins", lambda: getattr(design, name))  # noqa: B023
            if margin is not None and not row["said"]:
                row["outcome"] = "right" if judge(margin) else "false"
            yield row | {"detail": f"{name} {margin}"}


def _brief(poles: Array) -> str:
    return f"{len(poles)}: {format_poles(np.sort_complex(poles)[::-1])}"


def _agree(pole: complex, true: complex) -> bool:
    return bool(abs(pole - true) <= _ACCURACY * abs(true))
