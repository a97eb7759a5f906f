"""The adaptive loop that refines a surrogate and verifies it, for every job.

A job is a function from a snapshot to a ``Demand``: its answer, how an error in G affects that
answer, and the accuracy that it needs. The loop estimates the error by the change of the last
round, extends the basis where that is largest, and evaluates the job again. Once the demand is met
it tests the answer on the full model. The loop, and not the job, enforces the limits on time and
order, and reports why it stopped. This method is our own.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from largegap.budget import eigenproblem_seconds, out_of_time, reserving_time
from largegap.dense.modes import on_axis
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.model.contract import (
    SHIFT_OFFSET,
    AllStates,
    Extension,
    InterpolationAt,
    KrylovSteps,
    ModesNear,
    Vectors,
)
from largegap.model.opening import MAX_SMALL_ORDER, has_matrices, true_transfer
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import COLUMNS_PER_BATCH, index_ranges
from largegap.stability.search import MODE_TOLERANCE
from largegap.stability.search_result import SearchResult
from largegap.surrogate.demands import Demand, FullModelTest, Outcome, StopReason
from largegap.surrogate.error_effect import ADDITIVE, FIRST_STAGE_ORDER, IN_QUADRATURE, next_stage
from largegap.surrogate.error_estimate import (
    GROWTH_PER_ROUND,
    MIN_VECTORS_PER_ROUND,
    ErrorEstimate,
    Measure,
)
from largegap.surrogate.gap_measure import Gap
from largegap.surrogate.open_model import OpenModel, Purpose
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.unstable_modes import (
    missing_resonances,
    needs_own_shift,
    shift_beside,
    strongest_first,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

# The largest order of a surrogate. Dense work grows with its cube, and then takes about a minute.
MAX_SURROGATE_ORDER = 1500
# The most tests on the full model. Each one that fails is followed by a round of refinement.
MAX_TESTS = 6
# Balancing a surrogate and truncating it take about this many times as long as its eigenproblem.
_BALANCING_COST_IN_EIGENPROBLEMS = 15.0
# The most shifts, spread over the spectrum, that are tried when a basis has stopped growing.
_MOST_FRESH_SHIFTS = 6
# Peaks too narrow for the pole search to resolve get a shift each, if there are at most this many.
_MAX_NARROW_PEAKS = 4


class Refinement:
    """The state of one call's refinement of a surrogate.

    The surrogate is the one that ``full`` keeps for this ``purpose``, and is started if it is
    empty. A model of at most ``whole_up_to`` states is its own surrogate.

    Attributes
    ----------
    full
        The opened full model.
    error_effect
        How the error changes a gap. It switches to a sum of squares once unconverged Ritz modes
        turn out to dominate the error.
    max_undamped_poles
        If the measure is a gap, the surrogate stops growing once it has more undamped poles than
        this.
    """

    def __init__(
        self, full: OpenModel, purpose: Purpose, whole_up_to: float = MAX_SMALL_ORDER
    ) -> None:
        """Take the cached surrogate of ``full`` for this purpose, and start its basis if empty.

        ``purpose`` keeps the surrogate for a design apart from that for the check of a loop. A new
        one gets a few Krylov steps and then one round, so that it has an error estimate. A model of
        at most ``whole_up_to`` states is taken whole instead. ``error_effect`` is the rule for how
        the surrogate's error changes a gap: their squares add in a passive structure, and otherwise
        they may add directly. If the measure is a gap, the surrogate stops growing once it has more
        than ``max_undamped_poles`` undamped poles.
        """
        self.full = full
        self._model = full.model
        self._full_order = full.model.dynamics.space.size
        is_whole = self._full_order <= whole_up_to and has_matrices(full.model.system)
        self._surrogate = surrogate = full.surrogate("whole" if is_whole else purpose)
        self.error_effect = IN_QUADRATURE if full.model.is_passive_structure else ADDITIVE
        self.max_undamped_poles = MAX_SMALL_ORDER
        self._measure: Measure = Gap()
        self._cached_estimate: ErrorEstimate | None = None
        self._search_result: SearchResult | None = None
        self._found_resonances: Array = np.empty(0, complex)
        self._order_of_next_mode_check: float = FIRST_STAGE_ORDER
        self._has_added_resonances = self._has_unconverged_modes = False
        self._is_from_earlier_call = surrogate.state.order > 0
        if self._is_from_earlier_call:
            return
        self._extend(
            [AllStates() if is_whole else KrylovSteps(MIN_VECTORS_PER_ROUND, [], np.empty(0))]
        )
        if not surrogate.state.is_whole:  # With many ports, one step is a shift's whole budget.
            self._take_round([] if surrogate.state.can_continue else surrogate.state.shifts[:1])

    def run(
        self, job: Callable[[Snapshot], Demand[T]], max_job_evaluations: float = math.inf
    ) -> Outcome[T]:
        """Refine the surrogate until a job's demand is met and verified, and return its answer.

        The job is evaluated again whenever the surrogate has grown. If its test on the full model
        fails, a round aims at the two worst points. After ``max_job_evaluations`` evaluations the
        last answer is returned, untested if the surrogate has grown since. No test is made either
        if the time has run out, or if there were too many lightly damped modes to include.
        """
        failed_test_errors: list[float] = []
        while True:
            demand = job(self.snapshot())
            max_job_evaluations -= 1
            order = self.snapshot(demand.measure).order
            stop = self._extend_for(demand)
            if demand.extensions or self._order > order:
                if max_job_evaluations > 0:
                    continue
                return Outcome(demand.answer, StopReason.ITERATION_LIMIT)
            if demand.test is None or stop is StopReason.TOO_MANY_MODES:
                return Outcome(demand.answer, stop)
            if out_of_time():
                return Outcome(demand.answer, StopReason.TIME_LIMIT)
            errors = self._test_errors(demand.test)
            worst = float(errors.max())
            if worst <= demand.test.tolerance:
                return Outcome(demand.answer, stop, worst)
            failed_test_errors.append(worst)
            reason = self._reason_not_to_retest(
                demand.test, failed_test_errors, max_job_evaluations
            )
            if reason is None:
                worst_two = np.argsort(-errors)[:2]
                self._take_round(list(demand.test.points[worst_two[errors[worst_two] > 0]]))
            if self._order == order:
                return Outcome(demand.answer, reason or StopReason.STAGNATED, worst)

    def refine_for(self, demand: Demand[None]) -> StopReason:
        """Refine the surrogate until a fixed demand is met, and return why that ended."""
        return self.run(lambda _: demand).stop

    def snapshot(self, measure: Measure | None = None) -> Snapshot:
        """Return the present surrogate, with its error estimated in ``measure``.

        A measure that is given stays in force. By default the last one is used.
        """
        if measure is not None and measure is not self._measure:
            self._measure = measure
            if self._cached_estimate:
                self._cached_estimate = ErrorEstimate(measure, self._cached_estimate.last_round)
        snapshot = self._surrogate.snapshot
        return self._with_error(snapshot, None if snapshot.is_exact else self._estimate)

    def coarser(self) -> Snapshot | None:
        """Return a much coarser surrogate from an earlier call, if there is one.

        A job that compares its answers on two surrogates can then do so without making a third.
        Much coarser means that it has at least three times the error, or is smaller by a whole
        stage of growth.
        """
        coarser = self._surrogate.coarser
        current = self.snapshot()
        if coarser is None or not self._is_from_earlier_call or current.is_exact:
            return None
        coarser = self._with_error(coarser, ErrorEstimate(self._measure, coarser.last_round))
        is_far = coarser.error.h2 >= 3 * current.error.h2
        return coarser if is_far or next_stage(coarser.order) <= current.order else None

    def _with_error(self, snapshot: Snapshot, estimate: ErrorEstimate | None) -> Snapshot:
        """Return the snapshot with this call's error estimate and pole search filled in.

        The cached snapshot has neither, since it is shared between calls. It is also marked if it
        has more undamped poles than the job can use, a limit that is lower if the measure is a gap.
        ``estimate`` is None if the surrogate is exact.
        """
        gap = self._measure if isinstance(self._measure, Gap) else None
        max_undamped_poles = self.max_undamped_poles if gap else MAX_SURROGATE_ORDER
        too_many = on_axis(snapshot.schur.poles).sum() > max_undamped_poles
        snapshot = replace(
            snapshot,
            findings=self._search_result,
            found_resonances=self._found_resonances,
            has_too_many_undamped=bool(too_many),
        )
        if estimate is None:
            return snapshot
        error = estimate.change.error
        error = gap.with_undamped_modes(snapshot, error) if gap else error
        return replace(snapshot, error=error, last_round=estimate.last_round)

    @property
    def _estimate(self) -> ErrorEstimate:
        """The estimate of the surrogate's error in the job's measure, computed on first use."""
        if self._cached_estimate is None:
            self._cached_estimate = ErrorEstimate(
                self._measure, self._surrogate.snapshot.last_round
            )
        return self._cached_estimate

    @property
    def _order(self) -> int:
        """The present order of the surrogate."""
        return self._surrogate.state.order

    def _extend(self, extensions: Iterable[Extension], is_round: bool = False) -> None:
        """Extend the surrogate's basis, and update its error estimate if this is a round."""
        self._surrogate.extend(extensions, is_round)
        if is_round and self._cached_estimate:
            self._cached_estimate.record(self._surrogate.snapshot.last_round)

    # Limits.

    def _has_time_for(self, order: float) -> bool:
        """Tell whether there is time left to balance and truncate a surrogate of this order."""
        return not out_of_time(_BALANCING_COST_IN_EIGENPROBLEMS * eigenproblem_seconds(order))

    def _reason_to_stop(self, is_stalled: bool) -> StopReason | None:
        """Return why the surrogate can have no further round of refinement, or None if it can.

        ``is_stalled`` says that its error has stopped falling. An exact surrogate cannot improve
        either. The other reasons are its size, and the time that a larger one would need.
        """
        snapshot = self.snapshot()
        if snapshot.is_exact or is_stalled:
            return StopReason.STAGNATED
        if snapshot.order >= MAX_SURROGATE_ORDER or snapshot.has_too_many_undamped:
            return StopReason.SIZE_LIMIT
        return (
            None
            if self._has_time_for((1 + GROWTH_PER_ROUND) * snapshot.order)
            else StopReason.TIME_LIMIT
        )

    def _reason_not_to_retest(
        self, test: FullModelTest, failed_test_errors: list[float], max_job_evaluations: float
    ) -> StopReason | None:
        """Return why not to refine again after a failed test on the full model, or else None.

        ``failed_test_errors`` holds the largest error of each failed test. Stagnation counts as a
        reason only if the last test did not halve the best earlier error, so never after the first:
        that failure shows that the error estimate was too low. Even then, the error must be small
        enough to be due to rounding, or the estimate must have stalled.
        """
        if len(failed_test_errors) >= MAX_TESTS or max_job_evaluations <= 0:
            return StopReason.ITERATION_LIMIT
        *earlier, last = failed_test_errors
        if self._surrogate.state.is_whole or not last > min(earlier, default=math.inf) / 2:
            return self._reason_to_stop(is_stalled=False)
        return self._reason_to_stop(is_stalled=last < test.rounding or self._estimate.stalled)

    # Refinement by the response.

    def _extend_for(self, demand: Demand[T]) -> StopReason:
        """Extend the surrogate as a demand asks, and return why that ended. No test is run.

        The job's own extensions come first, then rounds until its tolerance is met. If it asks for
        poles, those and the full model's unstable ones are added, with any resonances that change
        the response. More rounds follow such resonances, and where ``error_effect`` makes the
        surrogate grow in stages, they may go on at least to the end of the first. The search for
        every resonance is put off until nothing else has made the surrogate grow.
        """
        order = self._order
        self._extend(demand.extensions)
        stop = self._take_rounds(demand, demand.order_limit)
        if demand.poles is not None:
            self._include_poles(np.r_[self._unstable_poles().values, demand.poles])
            if self._add_notable_resonances():
                limit = max(demand.order_limit, self.error_effect.order_limit(0))
                stop = self._take_rounds(demand, limit)
        if demand.resonances_up_to and self._order == order:
            return self._add_all_resonances(demand.resonances_up_to) or stop
        return stop

    def _absolute_tolerance(self, tolerance: H2AndHinfNorms | float) -> H2AndHinfNorms:
        """Return a tolerance on the surrogate's error as absolute H2 and H∞ norms.

        A single number is relative to the norms of G, in the job's measure.
        """
        if isinstance(tolerance, H2AndHinfNorms):
            return tolerance
        return self._estimate.change.norm.times(tolerance)

    def _meets(self, tolerance: H2AndHinfNorms | float) -> bool:
        """Tell whether the surrogate is exact, or its estimated error is within the tolerance."""
        snapshot = self.snapshot()
        return (
            snapshot.is_exact or snapshot.error.ratio_to(self._absolute_tolerance(tolerance)) <= 1
        )

    def _take_rounds(self, demand: Demand[T], order_limit: float) -> StopReason:
        """Take rounds until the estimated error meets the demand, and return why they ended.

        Each round aims where the last one changed the response most, unless the last shifts are
        still converging fast. No round starts at or above ``order_limit``, or once unconverged Ritz
        modes turn out to dominate the error, so that the job can look at its answer again. The
        surrogate from before these rounds is kept as ``coarser``, for a later job to compare with.
        """
        start = self._surrogate.snapshot
        while not self._meets(demand.tolerance):
            if self._order >= order_limit or self._switches_to_stages():
                return StopReason.SIZE_LIMIT
            reason = self._reason_to_stop(self._estimate.stalled)
            if reason:
                return reason
            goal, estimate = self._absolute_tolerance(demand.tolerance), self._estimate
            keep_shifts = self._surrogate.state.can_continue and estimate.is_falling_fast(goal)
            targets = [] if keep_shifts else estimate.worst_points(goal)
            self._take_round(targets, estimate.growth(goal, demand.is_pointwise))
            self._surrogate.coarser = start
        return StopReason.CONVERGED

    def _switches_to_stages(self) -> bool:
        """Switch to growth in stages if unconverged Ritz modes dominate the error, and tell if so.

        Such an error hardly falls as the surrogate grows, so the job must be evaluated between
        stages to see whether its answer has converged. The check applies only to a gap, and is made
        once for each stage's worth of growth. The switch sets ``error_effect``, the rule for how
        the error changes a gap, to a sum of squares, for which the order is limited stage by stage.
        """
        gap = self._measure
        if self.error_effect.in_quadrature or self._order < self._order_of_next_mode_check:
            return False
        if not isinstance(gap, Gap):
            return False
        self._order_of_next_mode_check = next_stage(self._order)
        snapshot = self.snapshot()
        modes = snapshot.unconverged_modes(gap.weights)
        # The difference of two surrogates has each unconverged mode at its old and at its new
        # frequency, hence the factor 1/2.
        if modes and modes.remainder > snapshot.error.h2 / 2:
            self.error_effect, self._has_unconverged_modes = IN_QUADRATURE, True
        return self._has_unconverged_modes

    def _take_round(self, targets: Sequence[complex], growth: float = GROWTH_PER_ROUND) -> None:
        """Add a round of Krylov vectors, at shifts near ``targets`` or else at the last shifts.

        A surrogate that already has half of the states becomes the whole model, if that is
        affordable. The ``targets`` are the points of the complex plane where the error is largest.
        The round adds the fraction ``growth`` of the present order.
        """
        if self._full_order <= 2 * self._order and self._take_whole_model():
            return
        old, start = self._surrogate.snapshot.schur, self._model.dynamics.scales.first_shift

        def extensions() -> Iterator[Extension]:
            """Yield the Krylov steps of the round, and then new shifts if those added nothing."""
            yield KrylovSteps(max(MIN_VECTORS_PER_ROUND, growth * self._order), targets, old.poles)
            if self._order == old.model.order or not old.response(np.array([1j * start])).any():
                # The basis did not grow, or the response is still zero. That shows only that these
                # Krylov spaces are exhausted, so other shifts must be tried too.
                yield InterpolationAt(self._fresh_shifts(old.poles))

        self._extend(extensions(), is_round=True)
        log.info("surrogate of order %d", self._order)

    def _fresh_shifts(self, poles: Array) -> list[complex]:
        """Return a few new real shifts, spaced logarithmically over the whole spectrum.

        They are tried when the Krylov spaces at the old shifts are exhausted. The range goes from
        well below the model's first shift to its fastest rate. ``poles`` are those of the
        surrogate, and can lower the bottom of it. ``SHIFT_OFFSET`` is a factor a little above 1.
        """
        start, fastest = self._model.dynamics.scales
        moduli = abs(poles)
        low = min(start / 100, moduli[moduli > 0].min(initial=start))
        low, high = max(low, start / 1e6), max(fastest, start)
        count = min(_MOST_FRESH_SHIFTS, 2 + int(np.log10(high / low) / 2))
        # This factor differs from call to call, so that no shift is repeated.
        offset = SHIFT_OFFSET ** len(self._surrogate.state.shifts)
        return [float(shift) for shift in offset * np.geomspace(low, high, count)]

    def _take_whole_model(self) -> bool:
        """Add all the states if that is affordable, and tell whether the surrogate is now exact."""
        if self._full_order <= MAX_SURROGATE_ORDER and self._has_time_for(self._full_order):
            self._extend([AllStates()])
        return self._surrogate.state.is_whole

    # Unstable and lightly damped modes, which may have little effect on the sampled response.

    def _unstable_poles(self) -> SearchResult:
        """Return the full model's poles that are not stable. The first call runs the search.

        The surrogate must include them, however weakly they are coupled. The search is skipped for
        a model that is proved stable and has unconverged Ritz modes, and it leaves time for
        balancing afterwards.
        """
        if self._search_result is None:
            self._search_result = SearchResult()
            # Such a model has too many lightly damped modes to be worth gathering.
            if not (self._has_unconverged_modes and self._model.enclosure.proves_stability()):
                with reserving_time(
                    _BALANCING_COST_IN_EIGENPROBLEMS * eigenproblem_seconds(self._order)
                ):
                    self._search_result = self.full.open_loop.for_surrogate(
                        self.snapshot(), needs_weak_peaks=isinstance(self._measure, Gap)
                    )
        return self._search_result

    def _include_poles(self, poles: Array) -> None:
        """Add the modes near each of these poles that the surrogate does not clearly resolve.

        The ``poles`` come from the pole search or from a job. One is not resolved if it is absent,
        weakly coupled or repeated in the surrogate. It gets a shift of its own, but only once. If
        there are many, the whole model is taken instead, where that is affordable. If the surrogate
        has too many undamped poles already, only growing poles and integrators are added.
        """
        snapshot, visited = self.snapshot(), self._surrogate.visited_poles
        if snapshot.is_exact:
            return
        if snapshot.has_too_many_undamped:
            poles = poles[(poles.real > 0) | (poles == 0)]
        unresolved = [p for p in poles if p not in visited and needs_own_shift(snapshot.schur, p)]
        if len(unresolved) > COLUMNS_PER_BATCH and self._take_whole_model():
            return

        def extensions() -> Iterator[Extension]:
            """Request the modes near each unresolved pole, while size and time allow."""
            for pole in unresolved:
                if self._order < MAX_SURROGATE_ORDER + MAX_SMALL_ORDER and self._has_time_for(
                    self._order
                ):
                    visited.append(pole)
                    yield ModesNear(shift_beside(pole, self._model.dynamics.scales.first_shift))

        self._extend(extensions())

    def _add_notable_resonances(self) -> bool:
        """Add lightly damped modes that the pole search found, and tell whether any mattered.

        The modes that the surrogate lacks are added in batches, with the highest peaks first. A
        batch matters if it changes the response by more than the error estimate, and the first that
        does not is the last. This is done at most once in a call. Peaks too narrow for the search
        to resolve first get a shift each, if they are few.
        """
        snapshot = self.snapshot()
        if self._has_added_resonances or snapshot.is_exact or snapshot.has_too_many_undamped:
            return False
        self._has_added_resonances = True
        modes = self.full.open_loop.resonances_found_so_far()
        self._found_resonances = modes.poles
        narrow = modes.poles[-modes.poles.real < MODE_TOLERANCE * modes.poles.imag]
        if len(narrow) <= _MAX_NARROW_PEAKS:
            self._include_poles(narrow)
        missing = missing_resonances(self._surrogate.snapshot.schur, modes.poles)
        missing = strongest_first(self._model.dynamics, modes, missing)
        mattered = False
        for batch in index_ranges(len(missing), COLUMNS_PER_BATCH):
            old = self._surrogate.snapshot
            if (
                old.is_exact
                or old.order >= MAX_SURROGATE_ORDER
                or not self._has_time_for(old.order + COLUMNS_PER_BATCH)
            ):
                break
            self._extend([Vectors(modes.vectors(missing[batch]))])
            if not self._estimate.record_if_larger(self._surrogate.snapshot.schur, old.schur):
                break
            mattered = True
        return mattered

    def _add_all_resonances(self, modulus: Callable[[], float]) -> StopReason | None:
        """Add every lightly damped mode up to ``modulus()``, and return None or what prevented it.

        A peak can be too narrow for any round to detect, and yet be high. Nothing is needed if the
        surrogate is exact, or the spectral enclosure rules out such modes. If they would not fit in
        a surrogate, the whole model is taken where that is affordable.
        """
        enclosure, snapshot = self._model.enclosure, self._surrogate.snapshot
        modulus_bound = 0.0 if snapshot.is_exact else enclosure.limits.lightly_damped_bound
        if modulus_bound:
            modulus_bound = min(modulus_bound, modulus())
        if not modulus_bound or enclosure.proves_stability(lightly_damped=True):
            return None
        known = self.full.open_loop.all_resonances(modulus_bound)
        if known is None:
            return StopReason.TIME_LIMIT if out_of_time() else StopReason.TOO_MANY_MODES
        modes, found = known
        self._found_resonances = modes.poles
        missing = missing_resonances(snapshot.schur, modes.poles)
        if self._order + 4 * len(missing) > MAX_SURROGATE_ORDER:
            return None if self._take_whole_model() else StopReason.TOO_MANY_MODES
        self._extend(
            Vectors(modes.vectors(missing[batch]))
            for batch in index_ranges(len(missing), COLUMNS_PER_BATCH)
        )
        self._include_poles(found.values)
        return None

    # Verification.

    def _test_errors(self, test: FullModelTest) -> Array:
        """Test the surrogate against the full model, and return the error at each test point.

        The full model's response is the surrogate's, corrected by its residual. That is less
        reliable far from every shift, so the point of index ``test.solved_at``, if any, gets a
        solve of its own unless a shift is near it. An error of NaN counts as infinite.
        """
        snapshot = self._surrogate.snapshot
        points, known = test.points.tolist(), snapshot.tested_responses
        if test.is_reusable and all(point in known for point in points):
            true, violation = np.array([known[point] for point in points]), 0.0
        else:
            log.info("checking on the full model")
            true, violation = snapshot.true_response(test.points, test.inputs)
        if test.solved_at is not None:
            point, inputs = complex(test.points[test.solved_at]), test.inputs[test.solved_at]
            if all(abs(shift - point) > abs(point) / 2 for shift in self._surrogate.state.shifts):
                true[test.solved_at] = true_transfer(self._model, point) @ inputs
        if test.is_reusable:
            known.update(zip(points, true, strict=True))
        return np.asarray(np.nan_to_num(test.errors(true, violation), nan=np.inf, posinf=np.inf))
