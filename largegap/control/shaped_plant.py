"""The shaped surrogate as its controller sees it, on which controllers are rated by their margin.

That rating replaces the gap of a truncation in two cases. No model of low order is close to a lag
in the gap, yet a controller of low order may still do. And a controller that was optimized directly
has no truncation that it was designed on. A sampled loop uses the discretized surrogate, which
includes aliasing.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la

from largegap.control.shaping import best_margin
from largegap.dense import coprime
from largegap.dense.gramians import balance
from largegap.dense.loop_shaping import central_controller, stability_margin
from largegap.dense.norms import hinf_norm
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weights import Weights
from largegap.errors import NumericalError
from largegap.loops.discretization import sampled_plant_in_w
from largegap.orders import OrderTrial, search_orders
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate

# A controller is good enough if it has this fraction of the best possible margin.
_SUFFICIENT_FRACTION = 0.65
# States whose Hankel singular values are below this fraction of that margin are neglected.
_NEGLIGIBLE_FRACTION = 0.02
# This fraction applies instead where a controller is optimized, which would exploit a larger error.
NEGLIGIBLE_HANKEL_FRACTION_IN_TUNING = 1e-3


def has_lag(balanced: BalancedSurrogate) -> bool:
    """Tell whether the loop that a surrogate is shaped for has a delay or is sampled.

    If so, a controller is rated by its margin on the surrogate, since no model of low order is
    close to a lag in the gap.
    """
    weights = balanced.weights
    return bool(weights and weights.hardware and weights.hardware.lag)


class ShapedPlant:
    """The shaped surrogate with its hardware, as balanced coprime factors.

    It gives the truncations that controllers are designed on, and rates controllers on all of its
    states that are not negligible. A sampled plant is in the w-plane.

    Attributes
    ----------
    weights
        The weights, without the hardware.
    factors
        The balanced coprime factors.
    best_margin
        The largest margin that any controller has.
    without_negligible_states
        The shaped plant without its negligible states.
    """

    def __init__(
        self,
        surrogate: StateSpace,
        weights: Weights,
        error: float,
        negligible: float = _NEGLIGIBLE_FRACTION,
        balanced: BalancedSurrogate | None = None,
    ) -> None:
        """Build the small shaped plant on which controllers are designed and rated by margin.

        The ``surrogate`` gets the ``weights`` and their hardware, and is in the w-plane if the loop
        is sampled. Its coprime ``factors`` are balanced, and their Hankel singular values give
        ``best_margin``, the largest margin of any controller. A state is negligible if its value is
        below the fraction ``negligible`` of that. ``error`` is the surrogate's H∞-gap to the full
        model. In a continuous loop, the factors are taken from a ``balanced`` surrogate with these
        weights, if one is given.
        """
        hardware = weights.hardware
        self.weights = weights.behind(None)
        is_sampled = bool(hardware and hardware.step)
        if hardware and is_sampled:
            surrogate = sampled_plant_in_w(surrogate, hardware)
        elif hardware:
            surrogate = hardware.rational.shaped(surrogate)
        self._unshaped = surrogate
        if balanced and not is_sampled:
            self.factors, values = balanced.factors, balanced.values
        else:
            factors = coprime.factorize(self.weights.shaped(surrogate)).factors
            self.factors, values = balance(SchurForm(factors))[:2]
        self._surrogate_error = error
        self.best_margin = best_margin(values)
        self.without_negligible_states = self.truncated(
            max(1, int((values > negligible * self.best_margin).sum()))
        )

    @classmethod
    def of(
        cls, balanced: BalancedSurrogate, negligible: float = _NEGLIGIBLE_FRACTION
    ) -> "ShapedPlant":
        """Return the shaped plant of a balanced surrogate that has weights.

        Controllers are rated on it by their margin. ``open_loop`` is the surrogate without its
        weights. States are dropped whose Hankel singular values are below the fraction
        ``negligible`` of the best possible margin.
        """
        assert balanced.weights is not None
        return cls(balanced.open_loop, balanced.weights, balanced.error.hinf, negligible, balanced)

    @staticmethod
    def rate_of(factors: StateSpace) -> float:
        """Return the largest modulus of a pole of the two leading states of balanced factors.

        For the coprime ``factors`` of a shaped plant, it is a frequency at which feedback matters,
        typically near the crossover. Tuning uses it where no bandwidth is given.
        """
        return float(abs(la.eigvals(factors.A[:2, :2])).max())

    @cached_property
    def unshaped(self) -> SchurForm:
        """The surrogate with its hardware but no weights, in Schur form.

        Tuning evaluates it on frequency grids apart from the weights, since a specification refers
        to the user's measured outputs, which come before the weight ``post``.
        """
        return SchurForm(self._unshaped)

    @cached_property
    def significant_poles(self) -> Array:
        """The poles of the shaped plant without its negligible states.

        Those are the states with very small Hankel singular values. Tuning puts grid points at
        these poles, where a resonance could lift the loop gain above 1 beyond the crossover.
        """
        return np.asarray(la.eigvals(self.without_negligible_states.A))

    def truncated(self, order: int) -> StateSpace:
        """Return the LQG-BT of the shaped plant, to design a controller on.

        ``factors`` are its balanced coprime factors ``[M, N]``. Their first ``order`` states are
        kept, and ``quotient`` forms ``M⁻¹ N``.
        """
        return coprime.quotient(self.factors.select(slice(order)))

    def margin(self, K: StateSpace) -> float:
        """Return the margin of K on the shaped plant without its negligible states.

        Those are the states with very small Hankel singular values. This rates a controller K that
        was tuned, or designed on a truncation of lower order.
        """
        return stability_margin(self.without_negligible_states, K)

    @property
    def gap(self) -> float:
        """An estimate of the H∞-gap from the full model to the plant that margins are taken on.

        It is the surrogate's own error plus the H∞ norm of the states that were neglected. A design
        is covered only if its margin exceeds it. They are the trailing states of the balanced
        coprime ``factors``.
        """
        if self.without_negligible_states.order == self.factors.order:
            return self._surrogate_error
        neglected = self.factors.minus(
            self.factors.select(slice(self.without_negligible_states.order))
        )
        return self._surrogate_error + hinf_norm(SchurForm(neglected))

    def least_order(self, relaxation: float, highest: float) -> int:
        """Return the least order whose Glover-McFarlane controller has a sufficient margin.

        That is a fixed fraction of the best possible margin. Each controller aims at the best
        margin of its own truncation divided by ``relaxation``. If no order up to ``highest`` is
        sufficient, the one with the largest margin is returned. This chooses the order for a loop
        with a lag, to which no model of low order is close in the gap.
        """

        def attempt(order: int) -> OrderTrial[None]:
            """Design a controller of one order, and tell whether its margin is sufficient.

            It is the Glover-McFarlane controller of the shaped plant's LQG-BT, and aims at that
            model's best margin divided by ``relaxation``. It needs a fixed fraction of
            ``best_margin``, the most that any controller has on the shaped plant. The search for
            the least order ranks trials by an error, which here is the inverse of the margin. A
            design that fails has the margin 0.
            """
            margin = 0.0
            with suppress(NumericalError, la.LinAlgError):
                K, _ = central_controller(self.truncated(order), relaxation)
                margin = self.margin(K)
            is_sufficient = margin >= _SUFFICIENT_FRACTION * self.best_margin
            return OrderTrial(order, None, is_sufficient, error=1 / margin if margin else math.inf)

        top = int(min(highest, self.without_negligible_states.order))
        best = search_orders(range(1, top + 1), attempt)[0]
        return best.order if best.error < math.inf else top
