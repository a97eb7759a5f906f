"""Estimate the surrogate's error by how much each round of refinement changes its response."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import H2AndHinfNorms, WeightedError
from largegap.surrogate.snapshot import Round

# A round adds at least this many vectors, so that its change is a fair measure of the error.
MIN_VECTORS_PER_ROUND = 6
# For the same reason, a round as a rule adds this fraction of the present order.
GROWTH_PER_ROUND = 0.15
# An error this many times its tolerance is sure to take several rounds, so they are made larger.
_FAR_FROM_GOAL = 1e5
# A relative error below this is always attributed to rounding.
ROUNDING = 1e-13
# A relative error below this is attributed to rounding once further rounds no longer halve it.
_STAGNATION_LEVEL = 1e-9
# After this many rounds that add few vectors and lower no error, the error is taken for rounding.
_MAX_IDLE_ROUNDS = 5
# A shift that gains a digit in this many solves is kept, wherever the error is.
_SOLVES_PER_DIGIT = 12

# A function that returns the weighted difference between a new surrogate and an old one.
Measure = Callable[[SchurForm, SchurForm], WeightedError]


class ErrorEstimate:
    """An estimate of the surrogate's error: the change that the last round made to its response.

    Attributes
    ----------
    measure
        The weighted distance in which changes are measured.
    last_round, change
        The last round, and its change at each frequency and in each norm.
    relative_changes
        The change of each recorded round, relative to the size of G.
    """

    def __init__(self, measure: Measure, last_round: Round) -> None:
        """Estimate the surrogate's error as the change that ``last_round`` made, in ``measure``.

        To detect stagnation, each round's change relative to G is kept, and the idle rounds are
        counted: those that neither lower the error nor enlarge the basis much.
        """
        self.measure = measure
        self.relative_changes: list[float] = []
        self._idle_rounds = 0
        self.record(last_round)

    def record(self, last_round: Round) -> None:
        """Take the change that a round made to the response as the surrogate's error estimate.

        A round that sets no new least relative change and hardly enlarges the basis is counted as
        idle. Several of those show that the refinement has stagnated.
        """
        self.last_round = last_round
        new, old, self._solves = last_round
        self.change: WeightedError = self.measure(new, old)
        error = self.change.error.ratio_to(self.change.norm)
        if error < min(self.relative_changes, default=math.inf):
            self._idle_rounds = 0
        elif new.model.order < (1 + GROWTH_PER_ROUND / 2) * old.model.order:
            self._idle_rounds += 1
        self.relative_changes.append(error)

    def record_if_larger(self, new: SchurForm, old: SchurForm) -> bool:
        """Adopt the change from ``old`` to ``new`` if it exceeds the estimate, and tell if it does.

        This is for a change made outside a round, by adding modes. A larger change shows that the
        estimate was too low, so the history of the earlier rounds is discarded.
        """
        is_larger = self.measure(new, old).error.ratio_to(self.change.error) > 1
        if is_larger:
            self.relative_changes.clear()
            self.record(Round(new, old, self._solves))
        return is_larger

    @property
    def stalled(self) -> bool:
        """Whether the error has stagnated at the level of rounding, so that no round would help.

        That is so if the last change is tiny, if several rounds have neither enlarged the basis
        much nor lowered the error, or if the error is small and the last two rounds did not halve
        it.
        """
        if self.relative_changes[-1] <= ROUNDING or self._idle_rounds >= _MAX_IDLE_ROUNDS:
            return True
        recent, earlier = self.relative_changes[-2:], self.relative_changes[:-2]
        return min(earlier, default=math.inf) / 2 < min(recent) and recent[-1] < _STAGNATION_LEVEL

    def is_falling_fast(self, goal: H2AndHinfNorms) -> bool:
        """Tell whether the next round should reuse the last shifts, and so save a factorization.

        That is so if they gain a digit in few solves, or if the last round was cheap and the error
        is within a factor of 10 of the tolerance ``goal``.
        """
        if len(self.relative_changes) < 2:
            return False
        if self._solves <= _SOLVES_PER_DIGIT and self.change.error.ratio_to(goal) < 10:
            return True
        return self.relative_changes[-1] < self.relative_changes[-2] * 0.1 ** (
            self._solves / _SOLVES_PER_DIGIT
        )

    def growth(self, goal: H2AndHinfNorms, is_pointwise: bool) -> float:
        """Return the fraction of the surrogate's order that the next round should add.

        The usual fraction is doubled while the error is far above the tolerance ``goal``. With
        ``is_pointwise``, that tolerance applies to each frequency separately, and the fraction is
        multiplied by the share of frequencies that still miss it. The result is at least half the
        usual fraction, so that the round's change is a fair measure of the error.
        """
        is_far = self.change.error.ratio_to(goal) > _FAR_FROM_GOAL
        growth = 2 * GROWTH_PER_ROUND if is_far else GROWTH_PER_ROUND
        if is_pointwise:
            growth *= float(np.mean(self.change.values > goal.hinf))
        return max(growth, GROWTH_PER_ROUND / 2)

    def worst_points(self, goal: H2AndHinfNorms) -> list[complex]:
        """Return one or two points of the imaginary axis at which the next round should aim.

        The first is where the last change was largest, relative to the tolerance ``goal``. The
        second is the worst point that is too far from the first to be served by the same shift, if
        the change exceeds the tolerance there too. Each frequency is scored by its part of the H2
        error or by its own size, whichever is larger relative to the tolerance in that norm.
        """
        frequencies, values, error, _ = self.change
        h2 = values * np.sqrt(np.gradient(frequencies))
        score = np.maximum(h2 / la.norm(h2) * error.h2 / goal.h2, values / goal.hinf)
        points = 1j * frequencies
        worst = complex(points[score.argmax()])
        far = abs(points - worst) > 0.5 * np.maximum(abs(points), abs(worst))
        also_too_large = far & (score > 1)
        if not also_too_large.any():
            return [worst]
        return [worst, complex(points[(score * also_too_large).argmax()])]
