"""Refine the surrogate, fit a small model to it, and check that on the full model."""

import logging
import math
from typing import NamedTuple

import numpy as np

from largegap.approximation.fitting import best_fit, least_order
from largegap.approximation.judging import Fit, Judge
from largegap.approximation.samples import Band, Values
from largegap.approximation.sources import Source, kept_poles, sources
from largegap.budget import keeping_back, out_of_time
from largegap.dense.discrepancy import Size
from largegap.dense.modes import slowest
from largegap.dense.precision import NOISE, ROOT_EPS
from largegap.errors import ModelError, NumericalError
from largegap.model.opening import UserStructure
from largegap.solvers.interface import Array
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.surrogate import Surrogate
from largegap.wording import format_poles

log = logging.getLogger(__name__)

DEFAULT_TOLERANCE = 0.01
# The surrogate's own error may be this share of a small model's, and beyond a dear order the next.
_SHARE, LARGEST_SHARE, _DEAR = 0.1, 0.5, 400
# It is checked at this many frequencies, and refined after a failed check up to this many times.
_POINTS, _CHECKS = 6, 6


class Goal(NamedTuple):
    """Either the ``order`` is infinite, or the ``tolerance`` is 0. A damping ``ratio`` may be 0."""

    order: float
    tolerance: float
    band: Band
    ratio: float


class Found(NamedTuple):
    """A small model, what it was made from, and by how much that may ``miss`` the full model."""

    fit: Fit
    source: Source
    snapshot: Snapshot
    miss: float = 0.0

    @property
    def error(self) -> float:
        return max(self.fit.error, self.fit.peak() + self.miss)

    @property
    def doubt(self) -> float:
        """The part of the error that is the surrogate's."""
        return self.error - self.fit.peak()


class Search:
    def __init__(self, surrogate: Surrogate, structure: UserStructure | None, goal: Goal) -> None:
        self._surrogate, self._structure, self._goal = surrogate, structure, goal
        self._is_static_exact = False

    def run(self) -> Found:
        surrogate, tolerance = self._surrogate, self._goal.tolerance
        with keeping_back(share=0.3):
            self._refine(_SHARE / 2 * (tolerance or DEFAULT_TOLERANCE))
            while self._refined_for(*self._first_idea()):
                pass
        found, checks = self._found(), 0
        while not out_of_time():
            if not self._refined_for(found.error, found.doubt):
                misses, points = self._check(found)
                checked, checks = found._replace(miss=float(misses.max())), checks + 1
                allowed = tolerance if found.error <= tolerance else (1 + _SHARE) * found.error
                if (
                    checked.error <= allowed + NOISE
                    or checks == _CHECKS
                    or not surrogate.can_grow()
                ):
                    return checked
                surrogate.enrich(list(points[np.argsort(-misses)[:2]]))
            found = self._found()
        return found

    def _first_idea(self) -> tuple[float, float]:
        """Return about the error that a small model will have, and the surrogate's part in it."""
        if self._goal.tolerance:
            return self._goal.tolerance, self._surrogate.error.hinf
        found = self._found(enough=math.inf)
        return found.error, found.doubt

    def _refined_for(self, error: float, doubt: float) -> bool:
        """Refine if the surrogate has a notable part in an error, and tell whether it grew."""
        surrogate, tolerance = self._surrogate, self._goal.tolerance
        share = LARGEST_SHARE if surrogate.order > _DEAR else _SHARE
        if doubt <= share * (tolerance or error) or not surrogate.can_grow():
            return False
        # A surrogate that is too coarse to tell the error must not be refined to rounding at once.
        own = tolerance or max(error - doubt, _SHARE**3 * doubt)
        return self._refine(min(_SHARE / 4 * own, surrogate.error.hinf / 2))

    def _refine(self, error: float) -> bool:
        """Go by stages, since a better surrogate can show that less was needed."""
        surrogate, before = self._surrogate, self._surrogate.order
        stage = max(map(surrogate.pace.in_stages().next_stage, (0, before)))
        surrogate.refine(Size(math.inf, error), stage)
        return surrogate.order > before

    def _found(self, enough: float = 0.0) -> Found:
        surrogate, (order, tolerance, band, ratio) = self._surrogate, self._goal
        snapshot = self._with_exact_static_gain()
        kept = kept_poles(snapshot, 0 if ratio else order)
        if len(kept) > order:
            raise ModelError(
                f"order {order} cannot keep the poles that are not stable, {format_poles(kept)}. "
                f"Use an order of at least {len(kept)}"
            )
        for source in sources(surrogate, snapshot, kept, self._structure, band, ratio):
            log.info("fitting a small model to the surrogate of order %d", surrogate.order)
            family, doubt = source.family, self._doubt(source)
            if order < max(family.least, family.step):
                raise ModelError(
                    f"a structure has two states for each mode, and this one needs an order of at "
                    f"least {max(family.least, family.step)}, not {order}"
                )
            judge = Judge(family.samples, doubt, snapshot.growing)
            if tolerance:
                hopeless = doubt.max() > (1 - _SHARE) * tolerance
                fit = least_order(
                    family, judge, doubt.max() / LARGEST_SHARE if hopeless else tolerance
                )
            else:
                fit = best_fit(family, judge, int(order), enough)
            if fit:
                return Found(fit, source, snapshot)
        raise NumericalError("no small model was found that is as stable as the full one")

    def _with_exact_static_gain(self) -> Snapshot:
        """Solve beside zero, unless the last round left the static gain as it was."""
        surrogate, snapshot = self._surrogate, Snapshot(self._surrogate)
        for _ in range(_CHECKS):  # An integrator may be the projection's own, and then it goes.
            if not surrogate.sharpen_modes(snapshot.part.V[:, : snapshot.integrators]):
                break
            snapshot = Snapshot(surrogate)
        if surrogate.exact or self._is_static_exact or snapshot.integrators or out_of_time():
            return snapshot
        rate = slowest(surrogate.form.poles)
        new, old = (form.values(np.array([1e-3j * rate])) for form in surrogate.last_round)
        if (abs(new - old) <= _SHARE * ROOT_EPS * abs(new) + NOISE * abs(new).max()).all():
            return snapshot
        surrogate.match_at(ROOT_EPS * rate)
        self._is_static_exact = True
        return Snapshot(surrogate)

    def _values(self, source: Source) -> Values:
        """Return the source's own, where the full model has a response to compare with.

        That has no damping ratio. But its response that far from the axis is just as smooth.
        """
        values = source.family.samples.values
        if not self._goal.ratio:
            return values
        points = (self._goal.ratio + 1j) * values.points.imag
        return Values(points, source.form.values(points), values.gain)

    def _doubt(self, source: Source) -> Array:
        """The surrogate's last change is taken for its error."""
        values, forms = self._values(source), self._surrogate.last_round
        return np.maximum(*(values.misses(form.values(values.points)) for form in forms))

    def _check(self, found: Found) -> tuple[Array, Array]:
        """Return what the source misses of the full model, at the worst points, well spread."""
        log.info("checking on the full model")
        surrogate, values = self._surrogate, self._values(found.source)
        errors = (abs(found.fit.misses) + self._doubt(found.source)).max(axis=(1, 2))
        parts = np.array_split(np.argsort(values.points.imag), _POINTS)
        worst = [part[errors[part].argmax()] for part in parts]
        chosen = Values(*(X[worst] for X in values))
        misses = chosen.misses(surrogate.true_values(chosen.points))
        return misses.max(axis=(1, 2)), chosen.points
