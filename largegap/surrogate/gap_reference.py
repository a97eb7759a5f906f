"""The coprime factors of the surrogate: what reduced models are measured against."""

import logging
import math
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from largegap.budget import limit_reached
from largegap.dense import coprime
from largegap.dense.axis.clusters import Cluster, listed
from largegap.dense.axis.keeping import Kept
from largegap.dense.discrepancy import Size
from largegap.dense.gramians import balance
from largegap.dense.modes import Dominance, Part
from largegap.dense.norms import H2Distance, h2_norm, hinf_norm
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import ModelError, NumericalError
from largegap.model.opening import SMALL
from largegap.surrogate.lumps import Lumps
from largegap.surrogate.marginal_modes import with_marginal_states
from largegap.surrogate.surrogate import Surrogate
from largegap.surrogate.unstable_modes import established, is_found_stable, is_lacking, trusted_part

log = logging.getLogger(__name__)


class Reference:
    """A snapshot of the surrogate, cleaned, factorized and balanced. It holds small arrays only.

    Attributes
    ----------
    model
        The surrogate in LQG-balanced states, less the negligible ones.
    open_loop
        The same before balancing, and without the ``weights`` that shape all the rest.
    whole
        The surrogate with its hidden modes.
    factors, values
        The balanced G_F, and the Hankel singular values of that.
    V, W
        The projection that takes the surrogate to ``model``.
    unstable, hidden
        The poles that are not stable: those of G, and those that are no part of it. A pole on the
        imaginary axis, to within its rounding error, has a real part of exactly 0.
    search, missed
        What the search for unstable poles established, and those of its poles that are lacking.
    growing, undamped, integrators
        How many of the first are to the right of the imaginary axis, oscillate on it, and are at 0.
        Those at 0 are the first states of ``open_loop``.
    oscillations, has_countless_modes
        The undamped poles, with any that only stands in for many of the model's own; and whether
        those are more than a surrogate resolves, or than a controller can have states.
    error
        The estimated gap from the surrogate to the full model.
    remainder, excess
        As for the ``lumps``, which are spread in ``model``. Without any, both are 0.
    """

    def __init__(self, surrogate: Surrogate, lumps: Lumps | None = None) -> None:
        log.info("balancing the surrogate")
        self.search, self.weights = surrogate.unstable, surrogate.weights
        self.whole, self.rounds = surrogate.scaled_form, len(surrogate.changes)
        self.error, self.exact = surrogate.error, surrogate.exact
        cut_short = limit_reached() and not self.search.complete  # Then no pole is spurious.
        error = None if surrogate.exact or cut_short else self.error.hinf
        clusters = [c for c in surrogate.not_stable_poles() if not is_found_stable(c, self.search)]
        rate = surrogate.projection.rounding.rate
        visible = trusted_part(self.whole, clusters, self.search, error, rate)
        part, _, seen, hidden = with_marginal_states(surrogate.form, visible, self.search)
        if not part.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        growing = [pole.value for pole in self.search.poles if pole.grows]
        self.missed = np.array([pole for pole in growing if is_lacking(surrogate.form, pole)])
        self.unstable = established(surrogate.confirmed(listed(seen)), self.search)
        self.hidden = established(surrogate.confirmed(listed(hidden)), self.search)
        self.undamped = int(np.count_nonzero(self.unstable.imag[self.unstable.real == 0]))
        self.open_loop = part.model
        self.integrators = int(np.count_nonzero(self.unstable == 0))
        pairs = [cluster for cluster in seen if cluster.value.imag and not cluster.value.real]
        self.oscillations = listed(pairs)
        loose = len(self.oscillations) > self.undamped
        self._pairs = [] if loose else pairs
        self._kept: dict[int, Kept] = {}
        self.has_countless_modes = self.undamped > SMALL or (
            loose and (self.undamped > 0 or surrogate.is_full_of_undamped())
        )
        self.remainder, self.excess = (lumps.remainder, lumps.excess) if lumps else (0.0, 0.0)
        self._spread_poles = lumps.poles if lumps else np.empty(0)
        if lumps:
            part = part._replace(model=lumps.spread(part))
        if self.weights:
            rows = (0, 0), (self.weights.post.order, self.weights.pre.order)
            part = Part(self.weights.shaped(part.model), *(np.pad(X, rows) for X in part[1:]))
        factors, V, W = coprime.factorize(part.model)
        self._form = Triangular(factors)
        balanced = balance(self._form)
        if not balanced.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        self.factors, self.values = balanced.model, balanced.values
        self.model = coprime.quotient(self.factors)
        self.V, self.W = part.V @ V @ balanced.V, part.W @ W @ balanced.W
        self._distance = H2Distance(self._form)
        self.growing = int(np.count_nonzero(self.unstable.real > 0))

    @cached_property
    def norm(self) -> float:
        """The H2 norm of G_F, less its feedthrough."""
        return h2_norm(self._form)

    @cached_property
    def model_form(self) -> Triangular:
        return Triangular(self.model)

    @cached_property
    def unspread_form(self) -> Triangular:
        """The model with its lumps as they are, which is the one that matches the full model."""
        if not self.remainder:
            return self.model_form
        return Triangular(self.weights.shaped(self.open_loop) if self.weights else self.open_loop)

    @cached_property
    def factors_form(self) -> Triangular:
        return Triangular(self.factors)

    @property
    def least_order(self) -> int:
        """That of a model with all the poles that are not stable, but for countless modes."""
        return len(self.unstable) - self.has_countless_modes * self.undamped

    def kept(self, order: int) -> Kept:
        """Return the marginal poles for a model of that order to keep, if it has room for them."""
        added = int(np.count_nonzero(self.weights.poles == 0)) if self.weights else 0
        clusters = [Cluster(0j, count, 0.0)] if (count := self.integrators + added) else []
        if order < count + self.growing:
            clusters = []
        elif order >= count + self.growing + self.undamped:
            clusters += self._pairs
        form = partial(getattr, self, "model_form")
        return self._kept.setdefault(len(clusters), Kept(form, clusters))

    def h2_gap(self, reduced: StateSpace) -> float:
        """Return the H2-gap to a model with the same D; infinite if it has no coprime factors."""
        try:
            return self._distance(coprime.factorize(reduced).factors)
        except (NumericalError, la.LinAlgError):
            return math.inf

    def h2_distance(self, factors: StateSpace) -> float:
        """Return the H2 distance from G_F; infinite if ``factors`` is not stable."""
        try:
            return self._distance(factors)
        except NumericalError:
            return math.inf

    def hinf_gap(self, reduced: StateSpace) -> float:
        return hinf_norm(self._form.model.minus(coprime.factorize(reduced).factors))

    def start_for(self, order: int) -> StateSpace:
        """Return the better truncation of G_F: the balanced one, or that to its strongest modes.

        Balancing goes by a mode's peak, and the H2-gap by its area.
        """
        balanced = self.factors.select(slice(order))
        modal = self._modes.strongest(order) if order < self.factors.order else None
        if modal and self.h2_distance(modal) < self.h2_distance(balanced):
            return modal
        return balanced

    @cached_property
    def _modes(self) -> Dominance:
        return Dominance(self.factors, self._spread_poles)

    def best_gaps(self, order: int) -> Size:
        """Return what an order can reach: LQG-BT's H2-gap, and the lower bound on the H∞-gap."""
        if order >= len(self.values):
            return Size(0.0, 0.0)
        return Size(
            min(self.h2_distance(self.factors.select(slice(order))), self.norm),
            float(self.values[order]),
        )
