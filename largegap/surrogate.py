"""A model of moderate order that stands in for the full one, refined on demand."""

import logging
import math
from functools import cached_property

import numpy as np
import scipy.linalg as la

from largegap import fast_directions, shifts
from largegap.basis import Galerkin
from largegap.columns import Columns
from largegap.dense.discrepancy import Discrepancy, Size, discrepancy
from largegap.dense.modes import couplings
from largegap.dense.statespace import Triangular
from largegap.errors import ModelError
from largegap.full_model import FullModel
from largegap.krylov import KrylovPair
from largegap.pole_search import PoleSearch, UnstablePoles
from largegap.solvers.interface import Array
from largegap.solvers.threads import in_background

log = logging.getLogger(__name__)

# Up to this many states the whole model is cheaper than choosing part of it.
SMALL = 200
# Dense work grows with the cube of the order; this is about a minute's worth.
LARGEST = 1500
# Solves after which a shift gives way to a fresh one: about the price of two factorizations.
_SOLVES_PER_SHIFT = 56
# A fresh shift that would repeat a spent one is multiplied by this.
_STEP_ASIDE = 1.03
# A shift that gains a digit in this many solves is kept, wherever the error is.
_SOLVES_PER_DIGIT = 12
# A round adds at least this many vectors and this share, so that its effect measures the error.
_LEAST_GROWTH, _GROWTH = 6, 0.15
# A round takes a second shift for a point whose error is at least this share of the worst.
_RUNNER_UP = 1 / 30
# Relative errors that rounding alone explains: always, and once refinement has stopped paying.
ROUNDING, _STAGNATION = 1e-13, 1e-9
# Rounds that find little new and lower no error, after which the model's own rounding is to blame.
_IDLE_ROUNDS = 5
# A weak or repeated unstable pole gets a shift at this relative distance, and this many steps.
_POLE_DISTANCE, _POLE_STEPS = 1e-3, 5
# A mode with a relative coupling below this may be hidden, which only a converged vector can tell.
_WEAK_COUPLING = 1e-4


class Surrogate:
    """The Galerkin projection of a model onto right and left rational Krylov spaces together.

    It interpolates from both sides, and keeps a dissipative model dissipative. Each round of
    refinement works where the round before changed the response most, and that change is the
    estimate of the error.
    """

    def __init__(self, model: FullModel, whole_up_to: float = SMALL) -> None:
        self.model = model
        self.basis = Galerkin(model)
        self.shifts: list[complex] = [model.scales.start]
        self._spaces: dict[complex, KrylovPair] = {}
        self._idle_rounds = 0
        self._spent: set[complex] = set()
        self._errors: list[float] = []
        self._resolved: list[complex] = []
        # Repeated and zero inputs or outputs would only repeat solves.
        self._B, self._C = _independent(model.B), _independent(model.C.T).T
        if model.size <= whole_up_to:
            self._take_whole_model()
            return
        start, self._search = model.scales.start, PoleSearch(model)
        self._spaces[start] = KrylovPair(model, start, self._B, self._C)
        if model.explicit and not model.second_order:
            with in_background(self._while_factorizing):
                model.prepare([start])
            self._advance(start, _LEAST_GROWTH)
        else:
            # Smooth vectors first: built from rough ones, they would inherit their rounding error.
            self._advance(start, _LEAST_GROWTH)
            self.basis.extend(fast_directions.solved_at_infinity(model))
        self.form = Triangular(self.basis.standard_form())
        if self._spent:  # With many inputs and outputs, one step is a shift's whole budget.
            self.enrich([start])
        else:
            self._round([start])

    @property
    def exact(self) -> bool:
        return self.basis.size >= self.model.dimension

    @property
    def error(self) -> Size:
        """An estimate, from above, of the gap to the full model."""
        return Size(0.0, 0.0) if self.exact else self.change.error

    @property
    def exhausted(self) -> bool:
        """Whether refinement has nothing more to give."""
        if self.exact or self.basis.size >= LARGEST or self._errors[-1] <= ROUNDING:
            return True
        if self._idle_rounds >= _IDLE_ROUNDS:
            return True
        recent, earlier = self._errors[-2:], self._errors[:-2]
        return min(earlier, default=math.inf) / 2 < min(recent) and recent[-1] < _STAGNATION

    @cached_property
    def unstable(self) -> UnstablePoles:
        if self.exact:
            return UnstablePoles(self.form.poles, True)
        log.info("searching for unstable poles")
        return self._search.finish(self.shifts)

    def refine(self, tolerance: Size | float) -> None:
        """Refine to an absolute tolerance, or to a number relative to the model's own norm."""
        while not self.exhausted:
            goal = tolerance if isinstance(tolerance, Size) else self.change.norm.times(tolerance)
            if self.error.over(goal) <= 1:
                break
            if self._is_paying(goal):
                self._round(self._last_round)
            else:
                self.enrich(self._worst_points(goal))
        self._resolve_unstable_poles()

    def enrich(self, targets: list[complex]) -> None:
        """Take one round of refinement, aimed at the given points."""
        chosen: list[complex] = []
        for target in targets:
            usable = [shift for shift in self.shifts if shift not in self._spent]
            shift = shifts.choose(target, self.form.poles, usable)
            while shift in self._spent:  # Starting over there would find nothing new.
                shift *= _STEP_ASIDE
            if shift not in self.shifts:
                self.shifts.append(shift)
            if shift not in chosen:
                chosen.append(shift)
        self._round(chosen)

    def _while_factorizing(self) -> None:
        """Do what takes no solve."""
        self.basis.extend(fast_directions.by_products(self.model))
        self._search.claim_memory()
        for columns in self.basis.columns, *self._spaces[self.model.scales.start].sides:
            columns.claim_memory()

    def _is_paying(self, goal: Size) -> bool:
        """Tell whether the last shifts gain digits too fast for a new one to repay its cost."""
        if len(self._errors) < 2 or self._spent.intersection(self._last_round):
            return False
        if self._last_solves <= _SOLVES_PER_DIGIT and self.error.over(goal) < 10:
            return True
        return self._errors[-1] < self._errors[-2] * 0.1 ** (self._last_solves / _SOLVES_PER_DIGIT)

    def _round(self, chosen: list[complex]) -> None:
        vectors = max(_LEAST_GROWTH, _GROWTH * self.basis.size)
        if self.model.size <= min(LARGEST, 2 * self.basis.size):
            self._take_whole_model()
            return
        self.model.prepare(chosen)
        self._last_round = chosen
        self._last_solves = sum(self._advance(shift, vectors / len(chosen)) for shift in chosen)
        self._measure()

    def _advance(self, shift: complex, vectors: float) -> int:
        """Add about that many vectors at a shift, and return the number of solves."""
        if shift not in self._spaces:
            self._spaces[shift] = KrylovPair(self.model, shift, self._B, self._C)
        space = self._spaces[shift]
        steps = math.ceil(vectors / max(1, space.width * (2 if shift.imag else 1)))
        before = space.solves
        X = space.advance(steps, self._search)
        if self.model.dimension == self.model.size:  # Then extending the basis takes no solve.
            with in_background(lambda: self.basis.extend(X)):
                self._search.step_alone(shift)
        else:
            self.basis.extend(X, shift)
        if not space.width or space.solves >= _SOLVES_PER_SHIFT:
            self._spent.add(shift)
            del self._spaces[shift]
        return space.solves - before

    def _take_whole_model(self) -> None:
        self.basis.complete()
        self.form = Triangular(self.basis.standard_form())

    def _measure(self) -> None:
        old, self.form = self.form, Triangular(self.basis.standard_form())
        self.change: Discrepancy = discrepancy(self.form, old)
        error = self.error.over(self.change.norm)
        if error < min(self._errors, default=math.inf):
            self._idle_rounds = 0
        elif self.form.model.order < (1 + _GROWTH / 2) * old.model.order:
            self._idle_rounds += 1
        self._errors.append(error)
        log.info("surrogate of order %d, relative error %.1e", self.basis.size, self._errors[-1])

    def _worst_points(self, goal: Size) -> list[complex]:
        """Return the worst point of the axis, and the worst that its shift will not serve."""
        frequencies, values = self.change.frequencies, self.change.values
        h2 = values * np.sqrt(np.gradient(frequencies))
        score = np.maximum(h2 / la.norm(h2) * self.error.h2 / goal.h2, values / goal.hinf)
        points = 1j * frequencies
        worst = complex(points[score.argmax()])
        far = abs(points - worst) > 0.5 * np.maximum(abs(points), abs(worst))
        other = far & (score > max(1, _RUNNER_UP * score.max()))
        return [worst] + ([complex(points[(score * other).argmax()])] if other.any() else [])

    def _resolve_unstable_poles(self) -> None:
        """Give each unstable pole that is missing, weak or repeated a shift of its own."""
        doubtful = [] if self.exact else [p for p in self.unstable.poles if self._is_doubtful(p)]
        for pole in doubtful:
            if self.basis.size >= LARGEST + SMALL:
                break
            self._resolved.append(pole)
            shift = pole + _POLE_DISTANCE * abs(pole)
            shift = complex(shift) if shift.imag else float(shift.real)
            # The random vector brings in a hidden mode too, so that it can be shown to be hidden.
            probe = self.model.random_state()
            space = KrylovPair(self.model, shift, np.c_[self._B, probe], np.r_[self._C, probe.T])
            self.basis.extend(space.advance(_POLE_STEPS, self._search, tolerance=None), shift)
            self.shifts.append(shift)
            self._spent.add(shift)
        if doubtful:
            self.form = Triangular(self.basis.standard_form())

    def _is_doubtful(self, pole: complex) -> bool:
        if pole in self._resolved:
            return False
        form = self.form
        distances = abs(form.poles - pole)
        close = distances < min(_POLE_DISTANCE * abs(pole), pole.real / 2)
        if close.sum() != 1:
            return True
        return min(couplings(form, int(distances.argmin()))) < _WEAK_COUPLING


def _independent(X: Array) -> Array:
    columns = Columns(len(X), capacity=0).novel(X.copy())
    if not columns.size:
        raise ModelError("the inputs reach no state: the model is only a feedthrough")
    return X if columns.shape == X.shape else columns
