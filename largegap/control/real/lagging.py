"""Design for a loop with a lag.

No small model is close to a lag in the gap, but a small controller does not need that. So each is
judged by its margin on the surrogate itself: with samples, as those show it, aliases included.
"""

from contextlib import suppress

import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.control.real.holding import seen_in_w
from largegap.control.shaping import best_margin
from largegap.dense import coprime
from largegap.dense.gramians import balance
from largegap.dense.loop_shaping import central_controller, stability_margin
from largegap.dense.norms import hinf_norm
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import NumericalError
from largegap.surrogate.gap_reference import Reference

# A controller will do with this share of the best margin.
_ENOUGH = 0.65
# States that matter less than this share of that margin are left out of the judgement.
_SLIGHT = 0.02


def has_lag(reference: Reference) -> bool:
    weights = reference.weights
    return bool(weights and weights.hardware and weights.hardware.lag)


class LaggingPlant:
    """The shaped plant, as balanced coprime factors. A sampled one is in the plane of w."""

    def __init__(self, reference: Reference) -> None:
        weights, factors, values = reference.weights, reference.factors, reference.values
        if weights and weights.hardware and weights.hardware.step:
            shaped = weights.behind(None).shaped(seen_in_w(reference.open_loop, weights.hardware))
            factors, values = balance(Triangular(coprime.factorize(shaped).factors))[:2]
        self._factors, self._error, self._best = factors, reference.error.hinf, best_margin(values)
        self._order = max(1, int((values > _SLIGHT * self._best).sum()))
        self._plant = self.truncated(self._order)

    def truncated(self, order: int) -> StateSpace:
        return coprime.quotient(self._factors.select(slice(order)))

    def margin(self, K: StateSpace) -> float:
        return stability_margin(self._plant, K)

    @property
    def gap(self) -> float:
        """That from the full model to the plant that the margins are taken on."""
        if self._order == self._factors.order:
            return self._error
        return self._error + hinf_norm(
            self._factors.minus(self._factors.select(slice(self._order)))
        )

    def least_order(self, relaxation: float, highest: float) -> int:
        """Return the least whose controller will do; failing that, the best of those allowed."""
        top, margins = int(min(highest, self._order)), {}
        for order in range(1, top + 1):
            with suppress(NumericalError, la.LinAlgError):
                K, _ = central_controller(self.truncated(order), relaxation)
                margins[order] = self.margin(K)
            best = max(margins.values(), default=0)
            if best >= _ENOUGH * self._best or (best and out_of_time()):
                break
        return max(margins, key=margins.__getitem__) if any(margins.values()) else top
