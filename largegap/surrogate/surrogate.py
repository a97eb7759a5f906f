"""A model of moderate order that stands in for the full one, refined on demand."""

import logging
import time
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from largegap.budget import keeping_back, out_of_time
from largegap.dense.axis.clusters import Cluster, as_meant, not_stable_poles
from largegap.dense.discrepancy import Size, discrepancy
from largegap.dense.modes import on_axis, with_conjugates
from largegap.dense.statespace import Triangular
from largegap.dense.weights import Weights, constant
from largegap.model.contract import OFF_POLE, ROOM, Model
from largegap.model.opening import SMALL
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import BATCH, bands
from largegap.stability.findings import Findings
from largegap.stability.search import RESOLUTION, PoleSearch
from largegap.surrogate.error_estimate import GROWTH, LEAST_GROWTH, ErrorEstimate, Measure
from largegap.surrogate.unconverged_modes import UnconvergedModes, find_unconverged_modes
from largegap.surrogate.unstable_modes import (
    has_weak_marginal_pole,
    is_doubtful,
    missing_resonances,
    shift_beside,
)

log = logging.getLogger(__name__)

# Dense work grows with the cube of the order; this is about a minute's worth.
LARGEST = 1500
# Balancing a surrogate and truncating it take about this many times as long as its Schur form.
_TO_FINISH = 30.0
# Shifts across the whole spectrum, at most, to test a basis that has stopped growing.
_SAMPLES = 6
# A peak narrower than the search resolves gets a shift of its own, if there are just this many.
_NEEDLES = 4
# A pole that the last round moved by less than this share is one of the model's own.
_SETTLED = 1e-6
# The difference of two surrogates has each unconverged mode at its old and at its new frequency.
# So their remainder need only be this share of it to be most of it.
_MOSTLY = 0.5
# Random vectors that measure the length of a residual.
_PROBES = 6


class Surrogate:
    """A projection of the model, with an estimate of its error, and a search for what it lacks.

    Each round of refinement works where the round before changed the response most, and that
    change is the estimate of the error.
    """

    def __init__(
        self, model: Model, whole_up_to: float = SMALL, findings: Findings | None = None
    ) -> None:
        """With ``findings``, the search for unstable poles is not run again."""
        self.model, self._findings = model, findings
        self._size, self._scales = model.dynamics.space.size, model.dynamics.scales
        self._search = PoleSearch(model.dynamics, model.fence.reach, self._size > whole_up_to)
        self.projection = model.project(self._search)
        self.pace, self._estimate = self.projection.pace, ErrorEstimate()
        self._next_look = self.pace.in_stages().next_stage(0)
        self.weights: Weights | None = None
        self.most_undamped, self._in_gap = SMALL, True
        self._resolved: list[complex] = []
        self.changes = self._estimate.sizes
        if self._size <= whole_up_to and self.projection.complete():
            self._update()
            return
        self.projection.grow(LEAST_GROWTH, [], np.empty(0))
        self._update()
        if not self.exact:  # With many inputs and outputs, one step is a shift's whole budget.
            self.enrich([] if self.projection.can_go_on else self.projection.shifts[:1])

    @property
    def order(self) -> int:
        return self.projection.order

    @property
    def exact(self) -> bool:
        return self.projection.whole

    @property
    def error(self) -> Size:
        """An estimate, from above, of the gap to the full model."""
        if self.exact:
            return Size(0.0, 0.0)
        form, error = self.scaled_form, self._estimate.change.error
        # However weak an undamped mode is, to misplace it costs all of its residue, and 1 in H∞.
        if self._in_gap and (loose := self._is_loose(form.poles)).any():
            driven = np.linalg.norm(form.B[loose], axis=1)
            seen = np.linalg.norm(form.C[:, loose], axis=0)
            return Size(max(error.h2, float(np.sqrt(2 * driven @ seen))), max(error.hinf, 1.0))
        return error

    def unconverged_modes(self) -> UnconvergedModes | None:
        """Return its unconverged sharp modes, if it has any and the model is passive.

        Only then are the true modes orthogonal, so that a Ritz mode has the weight of those that it
        stands for.
        """
        if self.exact:
            return None
        modes = find_unconverged_modes(self.form, self._residuals, self.weights)
        return modes if modes and self.model.fence.is_empty() else None

    def _residuals(self, poles: Array, vectors: Array) -> Array:
        """Return the residual of each mode in the full model, as a distance between poles.

        That is taken behind ``(σE − A)⁻¹``, where it is a share of the pole's distance from σ.
        """
        forces, masses, sizes = np.vsplit(self.projection.sensed(self._probes) @ vectors, 3)
        shares = np.linalg.norm(forces - masses * poles, axis=0) / np.linalg.norm(sizes, axis=0)
        return np.asarray(shares * abs(poles - self._scales.start))

    @cached_property
    def _probes(self) -> Array:
        dynamics = self.model.dynamics
        random = dynamics.space.random(_PROBES, seed=4)
        solved = dynamics.solve(self._scales.start, random, transpose=True)
        return np.hstack([dynamics.force(solved, True), dynamics.mass(solved, True), random])

    def has_time_for(self, order: float) -> bool:
        """Tell whether a surrogate of that order could still be made into a result."""
        return not out_of_time(_TO_FINISH * self._seconds * (order / self.order) ** 3)

    def can_grow(self) -> bool:
        """Tell whether another round has anything to give, and there is time for it."""
        if self.exact or self.order >= LARGEST or self._estimate.stalled:
            return False
        return not self.is_full_of_undamped() and self.has_time_for((1 + GROWTH) * self.order)

    def is_full_of_undamped(self) -> bool:
        """Each further round would only find more of them."""
        return bool(on_axis(self.form.poles).sum() > self.most_undamped)

    @cached_property
    def unstable(self) -> Findings:
        """What a search of the full model finds. It also gathers the barely damped modes."""
        if self._findings:
            return self._findings
        log.info("searching for unstable poles")
        fence, search, at_hand = self.model.fence, self._search, self.projection.shifts
        open_loop = constant(0 * self.model.dynamics.D.T)
        if self.pace is not self.projection.pace:  # It has unconverged modes, and is passive.
            return Findings()  # Its sharp modes are too many to be worth gathering.
        rings = self.form.poles.imag[on_axis(self.form.poles)].any()
        if not self._in_gap and (fence.reach or rings) and fence.is_empty():
            return Findings()  # Only a gap weighs a weak peak as much as a strong one.
        if self.is_full_of_undamped():  # They are not worth gathering, so the energy may do.
            if not (growth := fence.bound(open_loop).growth):
                return Findings()
            search = PoleSearch(self.model.dynamics, min(fence.reach, ROOM * growth))
        elif not fence.reach and has_weak_marginal_pole(self.form):  # Only a search can weigh it.
            search = PoleSearch(self.model.dynamics, fence.bound(open_loop).modulus)
        elif search.looks_stable() and fence.is_empty(sharp=True):
            return Findings()
        ports = self.model.dynamics.B, self.model.dynamics.C
        with keeping_back(_TO_FINISH * self._seconds):
            search.cover(at_hand, brief=True)
            if not search.complete and fence.is_empty():
                found = search.findings(ports)  # What is in doubt, the energy keeps from growing.
                return Findings(tuple(pole for pole in found.poles if pole.settled))
            search.cover(at_hand)
            return search.completed(search.findings(ports), ports)

    @property
    def all_shifts(self) -> list[complex]:
        return [*self.projection.shifts, *self._search.shifts]

    def reweigh(self, weights: Weights) -> None:
        """From now on, errors and gaps are those of the shaped plant."""
        self.weights = weights
        if not self.exact:
            self._estimate.remeasure(partial(discrepancy, weights=weights))

    def measure_by(self, measure: Measure) -> None:
        """From now on, errors are not gaps. The measure has its own way with undamped modes."""
        self._in_gap, self.most_undamped = False, LARGEST
        if not self.exact:
            self._estimate.remeasure(measure)

    @property
    def last_round(self) -> tuple[Triangular, Triangular]:
        """The forms after it and before it."""
        return (self.form, self.form) if self.exact else self._estimate.pair

    @property
    def scaled_form(self) -> Triangular:
        """The form, with each port about as large as the weights make it."""
        return self.form.with_ports(*self.weights.port_sizes()) if self.weights else self.form

    def refine(self, tolerance: Size | float, most: float = LARGEST) -> None:
        """Refine to an absolute or a relative tolerance, but not far past the order ``most``."""
        self.refine_response(tolerance, most)
        if not self.exact:
            self.include(self.unstable.values)
            if not self.is_full_of_undamped() and self._add_resonances():
                self.refine_response(tolerance, max(most, self.pace.next_stage(0)))

    def refine_response(self, tolerance: Size | float, most: float = LARGEST) -> None:
        """Refine by the response alone, with no regard to modes that it hardly shows."""
        estimate = self._estimate
        while not self.exact and self.order < most:
            goal = tolerance
            if not isinstance(goal, Size):
                goal = estimate.change.norm.times(goal)
            if self.error.over(goal) <= 1 or not self.can_grow():
                break
            if self._turns_to_stages():
                break
            as_before = self.projection.can_go_on and estimate.is_falling_fast(goal)
            self.enrich([] if as_before else estimate.worst_points(goal))

    def _turns_to_stages(self) -> bool:
        """Look from time to time whether unconverged modes make the error, which then stalls."""
        staged = self.pace.in_stages()
        if staged is self.pace or self.order < self._next_look or not self._in_gap:
            return False
        self._next_look = staged.next_stage(self.order)
        if (modes := self.unconverged_modes()) and modes.remainder > _MOSTLY * self.error.h2:
            self.pace = staged
        return self.pace is staged

    def enrich(self, targets: Sequence[complex]) -> None:
        """Take one round of refinement, aimed at the given points, or else at the last ones."""
        if self._size <= 2 * self.order and self._take_whole_model():
            return
        before, old = self.order, self.form
        solves = self.projection.grow(max(LEAST_GROWTH, GROWTH * before), targets, old.poles)
        if self.order == before or not old.response(np.array([1j * self._scales.start])).any():
            # That shows only that these shifts are used up. Fresh ones must find nothing either.
            self.projection.sample(self._samples())
        self._update()
        self._estimate.record(self.form, old, solves)
        self._earlier_poles = old.poles
        log.info(
            "surrogate of order %d, relative error %.1e", self.order, self._estimate.relative[-1]
        )

    def match_at(self, shift: complex) -> None:
        """Make the response exact there."""
        self.projection.sample([shift])
        self._update()

    def sharpen_modes(self, states: Array) -> bool:
        """Add what one solve makes of some modes, and tell whether that was anything new."""
        dynamics, before = self.model.dynamics, self.order
        if states.size and not self.exact:
            inertia = dynamics.mass(self.projection.lift(states))
            self.projection.add(dynamics.solve(self._scales.start, inertia))
        if grown := self.order > before:
            self._update()
        return grown

    def _samples(self) -> list[complex]:
        (start, fastest), moduli = self._scales, abs(self.form.poles)
        low = min(start / 100, moduli[moduli > 0].min(initial=start))
        low, high = max(low, start / 1e6), max(fastest, start)
        count = min(_SAMPLES, 2 + int(np.log10(high / low) / 2))
        aside = OFF_POLE ** len(self.projection.shifts)
        return [float(shift) for shift in aside * np.geomspace(low, high, count)]

    def _take_whole_model(self) -> bool:
        """Do so if that is possible and affordable, and tell whether it was."""
        if self._size > LARGEST or not self.has_time_for(self._size):
            return False
        if done := self.projection.complete():
            self._update()
        return done

    def _update(self) -> None:
        start = time.perf_counter()
        self.form = as_meant(Triangular(self.projection.small()), self.projection.rounding)
        self._seconds = time.perf_counter() - start

    def include(self, poles: Array) -> None:
        """Give each of these poles that is missing, weak or repeated a shift of its own."""
        if self.is_full_of_undamped():
            poles = poles[(poles.real > 0) | (poles == 0)]
        doubtful = [p for p in poles if p not in self._resolved and is_doubtful(self.form, p)]
        if not doubtful or self.exact or (len(doubtful) > BATCH and self._take_whole_model()):
            return
        for pole in doubtful:
            if self.order < LARGEST + SMALL and self.has_time_for(self.order):
                self._resolved.append(pole)
                self.projection.add_modes_near(shift_beside(pole, self._scales.start))
        self._update()

    def _add_resonances(self) -> bool:
        """Add the sharp modes that the search met, while they matter. Tell whether any did."""
        modes, dynamics = self._search.sharp_modes(), self.model.dynamics
        needles = modes.poles[-modes.poles.real < RESOLUTION * modes.poles.imag]
        if len(needles) <= _NEEDLES:
            self.include(needles)
        missing, mattered = missing_resonances(self.form, modes.poles), False
        if not missing.size:
            return False
        batches = [missing[batch] for batch in bands(len(missing), BATCH)]
        seen = abs(np.hstack([dynamics.space.dot(dynamics.C.T, modes.vectors(b)) for b in batches]))
        peaks = seen.max(axis=0) / -modes.poles[missing].real
        missing = missing[np.argsort(-peaks)]
        for batch in bands(len(missing), BATCH):
            if self.exact or self.order >= LARGEST or not self.has_time_for(self.order + BATCH):
                break
            old = self.form
            self.projection.add(modes.vectors(missing[batch]))
            self._update()
            if not self._estimate.record_surprise(self.form, old):
                break
            mattered = True
        return mattered

    def gather_resonances(self, reach: float) -> bool:
        """Add every barely damped mode up to that modulus, and tell whether none can be lacking.

        A peak can be too narrow for any round to notice, and yet be high.
        """
        fence, dynamics, search = self.model.fence, self.model.dynamics, self._search
        if self.exact or not (reach := min(reach, fence.sharp_reach)) or fence.is_empty(sharp=True):
            return True
        found = self.unstable
        if not (search.complete and search.has_all_sharp_modes and reach <= fence.reach):
            log.info("searching for barely damped modes, up to %.3g", reach)
            search = PoleSearch(dynamics, reach, sharp=True)
            search.cover(self.all_shifts)
            found = search.findings((dynamics.B, dynamics.C))
        if not (found.complete and search.has_all_sharp_modes):
            return False
        modes = search.sharp_modes()
        missing = missing_resonances(self.form, modes.poles)
        if self.order + 4 * len(missing) > LARGEST:
            return self._take_whole_model()
        for batch in bands(len(missing), BATCH):
            self.projection.add(modes.vectors(missing[batch]))
        self._update()
        self.include(found.values)
        return not out_of_time()

    def true_values(self, points: Array) -> Array:
        """Return G at some points, by the full model's own equations."""
        outputs, inputs = self.form.model.D.shape
        columns = np.repeat(points, inputs), np.tile(np.eye(inputs), (len(points), 1))
        true, _ = self.projection.true_response(self.form, *columns)
        return true.reshape(outputs, len(points), inputs).swapaxes(0, 1)

    def confirmed(self, poles: Array) -> Array:
        """Drop the undamped poles that only stand in for many of the model's own."""
        found = with_conjugates(pole.value for pole in self.unstable.poles if pole.settled)
        return np.asarray(poles[~self._is_loose(poles, found)])

    def _is_loose(self, poles: Array, found: Array | tuple[()] = ()) -> Array:
        """Rounding moves the halves of a double pole at each round, but the search has it whole."""
        if self.exact:
            return np.zeros(len(poles), bool)
        moves = abs(poles[:, None] - np.r_[self._earlier_poles, found]).min(axis=1)
        return np.asarray(on_axis(poles) & (poles.imag != 0) & (moves > _SETTLED * abs(poles)))

    def not_stable_poles(self) -> list[Cluster]:
        projection = self.projection
        return not_stable_poles(self.form, projection.rounding, projection.pole_errors(self.form))
