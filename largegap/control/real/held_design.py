"""Design for a sampled loop, on the surrogate as its samples show it, aliases included."""

from largegap.control.real.holding import seen_in_w
from largegap.control.shaping import best_margin
from largegap.dense import coprime
from largegap.dense.gramians import balance
from largegap.dense.norms import hinf_norm
from largegap.dense.statespace import StateSpace, Triangular
from largegap.surrogate.gap_reference import Reference


class HeldPlant:
    """The shaped plant in the plane of w, as balanced coprime factors."""

    def __init__(self, reference: Reference) -> None:
        weights = reference.weights
        assert weights is not None
        assert weights.hardware is not None
        shaped = weights.behind(None).shaped(seen_in_w(reference.open_loop, weights.hardware))
        self._factors, self._values = balance(Triangular(coprime.factorize(shaped).factors))[:2]
        self.best_margin = best_margin(self._values)

    def truncated(self, order: int) -> StateSpace:
        return coprime.quotient(self._factors.select(slice(order)))

    def gap(self, order: int) -> float:
        return hinf_norm(self._factors.minus(self._factors.select(slice(order))))

    def least_order(self, gap: float, highest: float) -> int:
        top = int(min(highest, self._factors.order))
        orders = (r for r in range(1, top) if self._values[r] <= gap and self.gap(r) <= gap)
        return next(orders, top)
