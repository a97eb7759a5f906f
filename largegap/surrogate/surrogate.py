"""A model of moderate order that stands in for the full one, refined on demand."""

import logging
from functools import cached_property

import numpy as np
import scipy.linalg as la

from largegap.dense.discrepancy import Size
from largegap.dense.modes import Located, eigenvectors, on_axis
from largegap.dense.statespace import Triangular
from largegap.dense.weights import Weights
from largegap.model.full_model import FullModel
from largegap.model.time_scales import OFF_POLE
from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import bands, real_parts
from largegap.stability.findings import Findings
from largegap.stability.search import RESOLUTION, PoleSearch
from largegap.surrogate.error_estimate import GROWTH, LEAST_GROWTH, ErrorEstimate
from largegap.surrogate.galerkin import Galerkin
from largegap.surrogate.growth import Growth
from largegap.surrogate.rounding import MOST_ERROR, least_errors, pole_errors
from largegap.surrogate.unstable_modes import is_doubtful, missing_resonances, shift_beside

log = logging.getLogger(__name__)

# Up to this many states the whole model is cheaper than choosing part of it.
SMALL = 200
# Dense work grows with the cube of the order; this is about a minute's worth.
LARGEST = 1500
# Shifts across the whole spectrum, at most, to test a basis that has stopped growing.
_SAMPLES = 6
# Modes that are added, or lifted to full size, at a time.
_BATCH = 24
# A peak narrower than the search resolves gets a shift of its own, if there are just this many.
_NEEDLES = 4
# A well-conditioned pole is off the axis if its real part is this share of the fastest.
_CLEAR = 1e-12
# A rigid-body mode is taken to be known to this share of the slowest other one.
_RIGID = 1e-7
# A pole that the last round moved by less than this share is one of the model's own.
_SETTLED = 1e-6


class Surrogate:
    """The Galerkin projection of a model onto right and left rational Krylov spaces together.

    It interpolates from both sides, and keeps a dissipative model dissipative. Each round of
    refinement works where the round before changed the response most, and that change is the
    estimate of the error.
    """

    def __init__(
        self, model: FullModel, whole_up_to: float = SMALL, findings: Findings | None = None
    ) -> None:
        """With ``findings``, the search for unstable poles is not run again."""
        self.model, self._findings = model, findings
        self.basis = Galerkin(model)
        self._search = PoleSearch(model, model.scales.reach, sharp=model.size > whole_up_to)
        self._growth = Growth(model, self.basis, self._search)
        self._estimate = ErrorEstimate()
        self.weights: Weights | None = None
        self._resolved: list[complex] = []
        self.shifts, self.changes = self._growth.shifts, self._estimate.sizes
        self.retire = self._growth.retire
        if model.size <= whole_up_to:
            self._take_whole_model()
            return
        self._growth.begin(LEAST_GROWTH)
        self.form = Triangular(self.basis.standard_form())
        if self._growth.spent:  # With many inputs and outputs, one step is a shift's whole budget.
            self.enrich(self.shifts[:1])
        else:
            self._round(self.shifts[:1])

    @property
    def exact(self) -> bool:
        return self.basis.whole

    @property
    def error(self) -> Size:
        """An estimate, from above, of the gap to the full model."""
        if self.exact:
            return Size(0.0, 0.0)
        form, error = self.scaled_form, self._estimate.change.error
        # However weak an undamped mode is, to misplace it costs all of its residue, and 1 in H∞.
        if (loose := on_axis(form.poles) & ~self._is_confirmed(form.poles)).any():
            residues = np.linalg.norm(form.B[loose], axis=1) @ np.linalg.norm(
                form.C[:, loose], axis=0
            )
            return Size(max(error.h2, float(np.sqrt(2 * residues))), max(error.hinf, 1.0))
        return error

    @property
    def exhausted(self) -> bool:
        """Whether refinement has nothing more to give."""
        return self.exact or self.basis.size >= LARGEST or self._estimate.stalled

    @cached_property
    def unstable(self) -> Findings:
        """What a search of the full model finds. It also gathers the barely damped modes."""
        if self._findings:
            return self._findings
        log.info("searching for unstable poles")
        model, search = self.model, self._search

        def dissipative() -> bool:
            return model.energy is not None and model.energy.rate == 0

        # The poles of a symmetric model are real, so none is barely damped.
        if model.symmetric and search.looks_stable() and dissipative():
            return Findings()
        search.cover(self.shifts, brief=True)
        if not search.complete and dissipative():
            return search.findings()._replace(window=np.inf, growth=0.0)
        search.cover(self.shifts)
        return search.findings()

    @property
    def all_shifts(self) -> list[complex]:
        return [*self.shifts, *self._search.shifts]

    def reweigh(self, weights: Weights) -> None:
        """From now on, errors and gaps are those of the shaped plant."""
        self.weights = weights
        if not self.exact:
            self._estimate.reweigh(weights)

    @property
    def scaled_form(self) -> Triangular:
        """The form, with each port about as large as the weights make it."""
        return self.form.with_ports(*self.weights.port_sizes()) if self.weights else self.form

    def refine(self, tolerance: Size | float, most: float = LARGEST) -> None:
        """Refine to an absolute or a relative tolerance, but not far past the order ``most``."""
        self.refine_response(tolerance, most)
        if not self.exact:
            self.include(self.unstable.values)
            if self._add_resonances():
                self.refine_response(tolerance)

    def refine_response(self, tolerance: Size | float, most: float = LARGEST) -> None:
        """Refine by the response alone, with no regard to modes that it hardly shows."""
        estimate = self._estimate
        while not self.exhausted and self.basis.size < most:
            goal = (
                tolerance if isinstance(tolerance, Size) else estimate.change.norm.times(tolerance)
            )
            if self.error.over(goal) <= 1:
                break
            if self._growth.spent.isdisjoint(self._last_round) and estimate.is_falling_fast(goal):
                self._round(self._last_round)
            else:
                self.enrich(estimate.worst_points(goal))

    def enrich(self, targets: list[complex]) -> None:
        """Take one round of refinement, aimed at the given points."""
        self._round(self._growth.shifts_for(targets, self.form.poles))

    def _round(self, chosen: list[complex]) -> None:
        vectors = max(LEAST_GROWTH, GROWTH * self.basis.size)
        if self.model.size <= min(LARGEST, 2 * self.basis.size):
            self._take_whole_model()
            return
        self.model.prepare(chosen)
        self._last_round, before = chosen, self.basis.size
        solves = sum(self._growth.advance(shift, vectors / len(chosen)) for shift in chosen)
        if self.basis.size == before or not self._reaches_outputs():
            # That shows only that these shifts are used up. Fresh ones must find nothing either.
            self._growth.spent.update(chosen)
            for shift in self._samples():
                self._growth.sample(shift)
        self._measure(solves)

    def _reaches_outputs(self) -> bool:
        return bool(self.form.response(np.array([1j * self.model.scales.start])).any())

    def _samples(self) -> list[complex]:
        scales, moduli = self.model.scales, abs(self.form.poles)
        low = min(scales.start / 100, moduli[moduli > 0].min(initial=scales.start))
        low, high = max(low, scales.start / 1e6), max(scales.fastest, scales.start)
        count = min(_SAMPLES, 2 + int(np.log10(high / low) / 2))
        return [float(s) for s in np.geomspace(low, high, count) * OFF_POLE ** len(self.shifts)]

    def _take_whole_model(self) -> None:
        self.basis.complete()
        self.form = Triangular(self.basis.standard_form())

    def _measure(self, solves: int) -> None:
        old, self.form = self.form, Triangular(self.basis.standard_form())
        self._estimate.record(self.form, old, solves)
        self._earlier_poles = old.poles
        relative = self._estimate.relative[-1]
        log.info("surrogate of order %d, relative error %.1e", self.basis.size, relative)

    def include(self, poles: Array) -> None:
        """Give each of these poles that is missing, weak or repeated a shift of its own."""
        doubtful = [p for p in poles if p not in self._resolved and is_doubtful(self.form, p)]
        if len(doubtful) > _BATCH and self.model.size <= LARGEST:
            self._take_whole_model()
        elif doubtful and not self.exact:
            for pole in doubtful:
                if self.basis.size < LARGEST + SMALL:
                    self._resolved.append(pole)
                    self._growth.add_modes_near(shift_beside(pole, self.model.scales.start))
            self.form = Triangular(self.basis.standard_form())

    def _add_resonances(self) -> bool:
        """Add the sharp modes that the search met, while they matter. Tell whether any did."""
        modes = self._search.sharp_modes()
        needles = modes.poles[-modes.poles.real < RESOLUTION * modes.poles.imag]
        if len(needles) <= _NEEDLES:
            self.include(needles)
        missing, mattered = missing_resonances(self.form, modes.poles), False
        if not missing.size:
            return False
        batches = [missing[batch] for batch in bands(len(missing), _BATCH)]
        seen = np.hstack([abs(self.model.C @ modes.vectors(b)).max(axis=0) for b in batches])
        missing = missing[np.argsort(seen / modes.poles[missing].real)]  # Highest peak first.
        for batch in bands(len(missing), _BATCH):
            if self.exact or self.basis.size >= LARGEST:
                break
            self.basis.extend(self.model.as_basis(real_parts(modes.vectors(missing[batch]))))
            old, self.form = self.form, Triangular(self.basis.standard_form())
            if not self._estimate.record_surprise(self.form, old):
                break
            mattered = True
        return mattered

    def confirmed(self, poles: Array) -> Array:
        """Drop the marginal poles that only stand in for many of an undamped structure's."""
        return np.asarray(poles[self._is_confirmed(poles)])

    def _is_confirmed(self, poles: Array) -> Array:
        if self.exact or not self.model.passive:
            return np.ones(len(poles), bool)
        moves = abs(poles[:, None] - self._earlier_poles).min(axis=1)
        return np.asarray((poles.imag == 0) | (moves <= _SETTLED * abs(poles)))

    def located_poles(self) -> Located:
        """Return the poles, each with its rounding error where that could decide its stability."""
        model, poles = self.model, self.form.poles
        errors = least_errors(model, poles)
        # A pole of exactly 0 was put there. If it is a double one, no first-order bound applies.
        errors[poles == 0] += _RIGID * abs(poles[poles != 0]).min(initial=model.scales.fastest)
        doubt = 0 if model.passive else MOST_ERROR * model.scales.fastest
        near = np.flatnonzero((abs(poles.real) <= doubt) & (poles.real != 0))
        if near.size:  # Most are told from the axis by their condition number alone.
            right, left = eigenvectors(self.form, near)
            cosines = abs((left * right).sum(axis=0)) / (
                la.norm(left, axis=0) * la.norm(right, axis=0)
            )
            near = near[~(abs(poles.real[near]) * cosines > _CLEAR * model.scales.fastest)]
        for batch in (near[band] for band in bands(len(near), _BATCH)):
            right, left = eigenvectors(self.form, batch)
            right, left = self.basis.lift(right), self.basis.lift(left, left=True)
            errors[batch] = pole_errors(model, poles[batch], right, left)
        return Located(poles, errors)
