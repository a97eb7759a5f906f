"""A model of moderate order that stands in for the full one, refined on demand."""

import logging
from functools import cached_property

from largegap.dense.discrepancy import Size
from largegap.dense.statespace import Triangular
from largegap.model.full_model import FullModel
from largegap.surrogate.error_estimate import GROWTH, LEAST_GROWTH, ErrorEstimate
from largegap.surrogate.galerkin import Galerkin
from largegap.surrogate.growth import Growth
from largegap.surrogate.pole_search import PoleSearch, UnstablePoles
from largegap.surrogate.unstable_modes import is_doubtful, shift_beside

log = logging.getLogger(__name__)

# Up to this many states the whole model is cheaper than choosing part of it.
SMALL = 200
# Dense work grows with the cube of the order; this is about a minute's worth.
LARGEST = 1500


class Surrogate:
    """The Galerkin projection of a model onto right and left rational Krylov spaces together.

    It interpolates from both sides, and keeps a dissipative model dissipative. Each round of
    refinement works where the round before changed the response most, and that change is the
    estimate of the error.
    """

    def __init__(self, model: FullModel, whole_up_to: float = SMALL) -> None:
        self.model = model
        self.basis = Galerkin(model)
        self._search = PoleSearch(model)
        self._growth = Growth(model, self.basis, self._search)
        self._estimate = ErrorEstimate()
        self._resolved: list[complex] = []
        self.shifts = self._growth.shifts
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
        return self.basis.size >= self.model.dimension

    @property
    def error(self) -> Size:
        """An estimate, from above, of the gap to the full model."""
        return Size(0.0, 0.0) if self.exact else self._estimate.change.error

    @property
    def exhausted(self) -> bool:
        """Whether refinement has nothing more to give."""
        return self.exact or self.basis.size >= LARGEST or self._estimate.stalled

    @cached_property
    def unstable(self) -> UnstablePoles:
        if self.exact:
            return UnstablePoles(self.form.poles, True)
        log.info("searching for unstable poles")
        return self._search.finish(self.shifts)

    def refine(self, tolerance: Size | float) -> None:
        """Refine to an absolute tolerance, or to a number relative to the model's own norm."""
        estimate = self._estimate
        while not self.exhausted:
            goal = (
                tolerance if isinstance(tolerance, Size) else estimate.change.norm.times(tolerance)
            )
            if self.error.over(goal) <= 1:
                break
            if self._growth.spent.isdisjoint(self._last_round) and estimate.is_falling_fast(goal):
                self._round(self._last_round)
            else:
                self.enrich(estimate.worst_points(goal))
        if not self.exact:
            self._resolve(list(self.unstable.poles))

    def enrich(self, targets: list[complex]) -> None:
        """Take one round of refinement, aimed at the given points."""
        self._round(self._growth.shifts_for(targets, self.form.poles))

    def _round(self, chosen: list[complex]) -> None:
        vectors = max(LEAST_GROWTH, GROWTH * self.basis.size)
        if self.model.size <= min(LARGEST, 2 * self.basis.size):
            self._take_whole_model()
            return
        self.model.prepare(chosen)
        self._last_round = chosen
        self._measure(sum(self._growth.advance(shift, vectors / len(chosen)) for shift in chosen))

    def _take_whole_model(self) -> None:
        self.basis.complete()
        self.form = Triangular(self.basis.standard_form())

    def _measure(self, solves: int) -> None:
        old, self.form = self.form, Triangular(self.basis.standard_form())
        self._estimate.record(self.form, old, solves)
        relative = self._estimate.relative[-1]
        log.info("surrogate of order %d, relative error %.1e", self.basis.size, relative)

    def _resolve(self, poles: list[complex]) -> None:
        """Give each of these poles that is missing, weak or repeated a shift of its own."""
        doubtful = [p for p in poles if p not in self._resolved and is_doubtful(self.form, p)]
        for pole in doubtful:
            if self.basis.size >= LARGEST + SMALL:
                break
            self._resolved.append(pole)
            self._growth.add_modes_near(shift_beside(pole))
        if doubtful:
            self.form = Triangular(self.basis.standard_form())
