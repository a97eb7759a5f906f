"""The job of ``approximate``: refine the surrogate, fit a small model, and test on the full one."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from largegap.approximation.fit_error import Fit, FitEvaluator
from largegap.approximation.fitting import best_fit, least_order_fit
from largegap.approximation.model_class_choice import (
    ModelClassWithBasis,
    kept_poles,
    suitable_model_classes,
)
from largegap.approximation.samples import Band, ResponseValues
from largegap.budget import out_of_time, reserving_time
from largegap.dense.modes import slowest, split
from largegap.dense.precision import EPS, RELATIVE_ROUNDOFF, ROOT_EPS
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.errors import ModelError, NumericalError
from largegap.model.contract import Extension, InterpolationAt, StructureProjector, Vectors
from largegap.solvers.interface import Array
from largegap.surrogate.classification import Classification
from largegap.surrogate.demands import (
    Demand,
    FullModelTest,
    all_inputs,
    most_important_in_each_band,
)
from largegap.surrogate.error_effect import FIRST_STAGE_ORDER, next_stage
from largegap.surrogate.error_estimate import Measure
from largegap.surrogate.gap_measure import Gap
from largegap.surrogate.refinement import MAX_TESTS, Refinement
from largegap.surrogate.snapshot import Snapshot
from largegap.wording import format_poles

log = logging.getLogger(__name__)

T = TypeVar("T")

# The relative error to meet if neither an order nor a tolerance is given.
DEFAULT_TOLERANCE = 0.01
# The surrogate's own error may be this fraction of the small model's.
_SURROGATE_ERROR_FRACTION = 0.1
# The fraction that is allowed instead once the surrogate is expensive to refine.
LARGEST_SURROGATE_ERROR_FRACTION = 0.5
# A surrogate of more states than this counts as expensive.
_EXPENSIVE_ORDER = 400


class FitGoal(NamedTuple):
    """What the user asks of ``approximate``.

    Attributes
    ----------
    order
        The number of states, or infinity if a tolerance is to be met.
    tolerance
        The relative error to meet, or 0 if an order is given.
    band
        The frequencies at which the error counts.
    damping_ratio
        The damping ratio to add to each mode of a structure, or 0.
    """

    order: float
    tolerance: float
    band: Band
    damping_ratio: float


class FitOutcome(NamedTuple):
    """A fitted small model, with what it was made from.

    Attributes
    ----------
    fit
        The small model and its errors.
    candidates
        Its model class, which has the surrogate and the map to the user's states.
    classified
        The surrogate's poles, sorted into unstable, hidden and other ones.
    tested_error
        The surrogate's largest relative error in the test on the full model, or 0 if untested.
    """

    fit: Fit
    candidates: ModelClassWithBasis
    classified: Classification
    tested_error: float = 0.0

    @property
    def error(self) -> float:
        """The small model's relative error against the full model, as reported to the user.

        It is the larger of the fit's error with the surrogate's estimated error added, and its peak
        against the surrogate plus the surrogate's error in a test on the full model.
        """
        return max(self.fit.error, self.fit.peak() + self.tested_error)

    @property
    def surrogate_error(self) -> float:
        """The part of the small model's error against the full one that is the surrogate's.

        It is the total less the peak error against the surrogate, and decides whether to refine
        that.
        """
        return self.error - self.fit.peak()


class ApproximationJob:
    """The job that fits a small model to the surrogate, and says how accurate that must be.

    The surrogate's error is taken in the ``measure``. If the full model is a structure, then
    ``projector`` projects its M, D and K.
    """

    def __init__(
        self, measure: Measure, projector: StructureProjector | None, goal: FitGoal
    ) -> None:
        """Set up the job that fits a small model to the surrogate for ``approximate``.

        ``goal`` has the user's order or tolerance, band of frequencies and added damping. The
        surrogate's error is counted in the ``measure``. ``projector`` projects the full model's M,
        D and K onto a basis, and is None unless that model is a structure.
        """
        self._measure, self._projector, self._goal = measure, projector, goal
        self._is_static_gain_exact = False
        # The orders of the surrogate at which its integrators got a solve, since the last fit.
        self._orders_with_integrator_solves: list[int] = []

    def run(self, refinement: Refinement) -> FitOutcome:
        """Return the small model, after refining the surrogate and testing it on the full model.

        The surrogate is first refined for the tolerance, then for cheap fits with no descent. Only
        then does the expensive final fit follow, for which some of the time is reserved.
        """
        expected_error = self._goal.tolerance if self._goal.tolerance else DEFAULT_TOLERANCE
        first_tolerance = _SURROGATE_ERROR_FRACTION / 2 * expected_error
        with reserving_time(reserved_fraction=0.3):
            refinement.refine_for(self._demand(None, refinement.snapshot(), first_tolerance))
            refinement.run(partial(self._evaluate, is_final=False))
        outcome = refinement.run(partial(self._evaluate, is_final=True))
        assert outcome.answer is not None
        if outcome.tested_error is None:
            return outcome.answer
        return outcome.answer._replace(tested_error=outcome.tested_error)

    def _evaluate(self, snapshot: Snapshot, is_final: bool) -> Demand[FitOutcome | None]:
        """Fit a small model to a snapshot, and return it with the accuracy that it demands.

        The refinement of the surrogate calls this after each stage. Unless the fit ``is_final``, it
        only shows roughly how accurate the surrogate must be: it has no descent on its error and no
        test on the full model, and is skipped if the user gave a tolerance. Any fit is put off
        while the surrogate needs more vectors for an exact static gain. With integrators, those
        vectors come from inverse iteration on their modes, and the orders at which that was done
        are recorded so that it is not repeated.
        """
        tolerance = self._goal.tolerance
        if tolerance and not is_final:
            needed = self._surrogate_tolerance(snapshot, tolerance, snapshot.error.hinf)
            return self._demand(None, snapshot, needed)
        classified = Classification(snapshot, Gap())
        extensions = self._extensions_for_static_gain(snapshot, classified)
        if extensions:
            return Demand(None, self._measure, extensions=extensions)
        self._orders_with_integrator_solves = [snapshot.order]
        found = self._fit(snapshot, classified, target_error=0.0 if is_final else math.inf)
        needed = self._surrogate_tolerance(snapshot, found.error, found.surrogate_error)
        demand: Demand[FitOutcome | None] = self._demand(found, snapshot, needed)
        return replace(demand, test=self._test(snapshot, found)) if is_final else demand

    def _surrogate_tolerance(
        self, snapshot: Snapshot, error: float, surrogate_error: float
    ) -> float:
        """Return the error to refine the surrogate to, or infinity if it is accurate enough.

        ``error`` is that of a small model, and ``surrogate_error`` is the surrogate's part of it.
        That part must be a small fraction of the user's tolerance or, with none, of ``error``. A
        larger fraction is accepted from a surrogate of high order. The result aims well below the
        fraction, and at least halves the surrogate's present error.
        """
        tolerance = self._goal.tolerance
        is_expensive = snapshot.order > _EXPENSIVE_ORDER
        fraction = LARGEST_SURROGATE_ERROR_FRACTION if is_expensive else _SURROGATE_ERROR_FRACTION
        if surrogate_error <= fraction * (tolerance if tolerance else error):
            return math.inf
        if tolerance:
            fit_error = tolerance
        else:
            # A surrogate too coarse to show the fit's error is not refined to rounding at once.
            fit_error = max(error - surrogate_error, _SURROGATE_ERROR_FRACTION**3 * surrogate_error)
        return min(_SURROGATE_ERROR_FRACTION / 4 * fit_error, snapshot.error.hinf / 2)

    def _demand(self, answer: T, snapshot: Snapshot, error: float) -> Demand[T]:
        """Return the demand for a surrogate with at most this error, and with the unstable poles.

        The surrogate grows by one stage at most, since a fit to a better one may demand less.
        ``answer`` is the fit so far, if there is one. The empty ``poles`` asks for the full model's
        unstable poles and no particular others.
        """
        order_limit = max(FIRST_STAGE_ORDER, next_stage(snapshot.order))
        tolerance = H2AndHinfNorms(h2=math.inf, hinf=error)
        return Demand(answer, self._measure, tolerance, order_limit, poles=())

    def _fit(
        self, snapshot: Snapshot, classified: Classification, target_error: float
    ) -> FitOutcome:
        """Fit a small model, in the first model class that has one as stable as the surrogate.

        For a given order, a descent stops at the error ``target_error``. A tolerance that the
        surrogate's own error nearly uses up cannot be met, and is replaced by twice that error.
        ``classified`` has the surrogate's poles that are not stable, which the small model may have
        to keep.
        """
        order, tolerance, band, damping_ratio = self._goal
        # Added damping moves the undamped poles, so none of those is kept.
        kept = kept_poles(classified, order=0 if damping_ratio else order)
        if len(kept) > order:
            raise ModelError(
                f"order {order} cannot keep the poles that are not stable, {format_poles(kept)}. "
                f"Use an order of at least {len(kept)}"
            )
        model_classes = suitable_model_classes(
            snapshot, classified, kept, self._projector, band, damping_ratio
        )
        for candidates in model_classes:
            log.info("fitting a small model to the surrogate of order %d", snapshot.order)
            model_class = candidates.model_class
            surrogate_errors = self._surrogate_errors(snapshot, candidates)
            least_order = max(model_class.least_order, model_class.order_step)
            if order < least_order:
                raise ModelError(
                    f"a structure has two states for each mode, and this one needs an order of at "
                    f"least {least_order}, not {order}"
                )
            evaluator = FitEvaluator(model_class.samples, surrogate_errors, classified.growing)
            if tolerance:
                attainable = tolerance
                if surrogate_errors.max() > (1 - _SURROGATE_ERROR_FRACTION) * tolerance:
                    attainable = surrogate_errors.max() / LARGEST_SURROGATE_ERROR_FRACTION
                fit = least_order_fit(model_class, evaluator, attainable)
            else:
                fit = best_fit(model_class, evaluator, int(order), target_error)
            if fit:
                return FitOutcome(fit, candidates, classified)
        raise NumericalError("no small model was found that is as stable as the full one")

    def _extensions_for_static_gain(
        self, snapshot: Snapshot, classified: Classification
    ) -> list[Extension]:
        """Return the extensions of the surrogate that would make its static gain exact, if any.

        A small model copies that gain. It takes one interpolation point very near zero, unless the
        last round left the gain there unchanged. A surrogate with integrators gets a step of
        inverse iteration on their modes instead, at most once at each order and ``MAX_TESTS`` times
        for a fit. ``classified`` counts the integrators, which are the first states of its
        ``part``: the surrogate without hidden or spurious poles.
        """
        if snapshot.is_exact or self._is_static_gain_exact or out_of_time():
            return []
        # An integrator, or a pole within rounding error of one, may be an artifact of projection,
        # which a solve with its mode removes.
        least_rate = RELATIVE_ROUNDOFF * snapshot.rounding.rate
        modes = classified.part.V[:, : classified.integrators]
        if not classified.integrators and abs(snapshot.schur.poles).min() < least_rate:
            modes = split(snapshot.schur.model, lambda pole: abs(pole) < least_rate)[0].V
        solved_orders = self._orders_with_integrator_solves
        if modes.size and snapshot.order not in solved_orders and len(solved_orders) < MAX_TESTS:
            solved_orders.append(snapshot.order)
            dynamics = snapshot.model.dynamics
            rhs = dynamics.apply_E(snapshot.lift(modes))
            return [Vectors(dynamics.solve(dynamics.scales.first_shift, rhs))]
        if classified.integrators:
            return []
        slowest_rate = slowest(snapshot.schur.poles)
        last_round, near_zero = snapshot.last_round, np.array([1e-3j * slowest_rate])
        new, old = last_round.after.values(near_zero), last_round.before.values(near_zero)
        allowed = (
            _SURROGATE_ERROR_FRACTION * ROOT_EPS * abs(new) + RELATIVE_ROUNDOFF * abs(new).max()
        )
        if (abs(new - old) <= allowed).all():
            return []
        self._is_static_gain_exact = True
        return [InterpolationAt([ROOT_EPS * slowest_rate])]

    def _comparable_values(self, candidates: ModelClassWithBasis) -> ResponseValues:
        """Return the response of a model class's surrogate, as the full model should match it.

        It is used to estimate and to test the surrogate's error. The full model lacks any damping
        ratio ζ that the user asked to add. So the surrogate is then taken without it, at the points
        ``(ζ + i) ω``, where its response is just as smooth. ``candidates.schur`` is that surrogate
        without the added damping.
        """
        values = candidates.model_class.samples.values
        if not self._goal.damping_ratio:
            return values
        points = (self._goal.damping_ratio + 1j) * values.points.imag
        return ResponseValues(points, candidates.schur.values(points), values.gain)

    def _surrogate_errors(self, snapshot: Snapshot, candidates: ModelClassWithBasis) -> Array:
        """Estimate the relative error of a model class's surrogate, by sample and channel.

        That is the surrogate as rewritten for the class, such as in second-order form. The estimate
        is its larger difference from the surrogates before and after the last round. It is added to
        a small model's error against it, to give the error against the full model. ``candidates``
        holds the class, with what relates it to the full model.
        """
        values = self._comparable_values(candidates)
        from_new, from_old = (
            values.relative_errors(schur.values(values.points))
            for schur in (snapshot.last_round.after, snapshot.last_round.before)
        )
        return np.maximum(from_new, from_old)

    def _test(self, snapshot: Snapshot, found: FitOutcome) -> FullModelTest:
        """Return the test of a fit's surrogate against the full model, at a few frequencies.

        They are those of the largest errors in each part of the band, and the sharpest resonance,
        where the rounding error in the surrogate's poles shows most. The test fails if the error
        found there would push the small model's over the tolerance or, if it meets none, up by 10%.
        ``found`` is the fitted small model with its errors and its model class, and the band is the
        range of frequencies in which it must be accurate.
        """
        values, tolerance = self._comparable_values(found.candidates), self._goal.tolerance
        surrogate_errors = self._surrogate_errors(snapshot, found.candidates)
        errors = (abs(found.fit.errors) + surrogate_errors).max(axis=(1, 2))
        rising = np.argsort(values.points.imag)
        # The tiny offset keeps a frequency whose error is exactly zero from being skipped.
        worst = rising[most_important_in_each_band(errors[rising] + EPS**2)]
        distances = abs(values.points[:, None] - snapshot.schur.poles).min(axis=1)
        indices = np.union1d(worst, (values.points.imag / (distances + EPS**2)).argmax())
        chosen = ResponseValues(*(part[indices] for part in values))
        allowed = (
            tolerance if found.error <= tolerance else (1 + _SURROGATE_ERROR_FRACTION) * found.error
        )
        return FullModelTest(
            chosen.points,
            all_inputs(chosen.points, snapshot.schur.model.D.shape[1]),
            lambda true, _: chosen.relative_errors(true).max(axis=(1, 2)),
            tolerance=allowed + RELATIVE_ROUNDOFF - found.fit.peak(),
        )
