"""The coprime factors of the surrogate: what reduced models are measured against."""

import logging
import math
from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from largegap.dense import coprime
from largegap.dense.discrepancy import Size, denominator
from largegap.dense.gramians import balance
from largegap.dense.modes import (
    Part,
    axis_margin,
    couplings,
    not_stable,
    split,
    without_hidden_modes,
)
from largegap.dense.norms import H2Distance, h2_norm, hinf_norm
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import ModelError, NumericalError
from largegap.pole_search import RESOLUTION
from largegap.solvers.interface import Array
from largegap.surrogate import Surrogate

log = logging.getLogger(__name__)

# An unstable pole that weighs this many times the surrogate's error cannot be an artefact of it.
_ESTABLISHED = 10.0
# Above this relative coupling, a simple pole is plainly not hidden.
_PLAIN_COUPLING = 1e-6
# A growth rate below this share of the slowest closed-loop pole may be rounding error.
_MARGINAL = 1e-6


class Reference:
    """A snapshot of the surrogate, cleaned, factorized and balanced. It holds small arrays only.

    Attributes
    ----------
    model
        The surrogate in LQG-balanced states, less the negligible ones.
    open_loop
        The same before balancing.
    factors, values
        The balanced G_F, and the Hankel singular values of that.
    V, W
        The projection that takes the surrogate to ``model``.
    unstable, hidden
        The poles that are not stable: those of G, and those that are no part of it.
    growing
        How many of the first are clearly to the right of the imaginary axis.
    error
        The estimated gap to the full model.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        log.info("balancing the surrogate")
        part, self.hidden = _trusted_part(surrogate)
        if not part.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        raw = surrogate.form
        poles = raw.poles if part.model is raw.model else la.eigvals(part.model.A)
        self.unstable = not_stable(poles)
        self.searched = surrogate.unstable.complete
        self.error, self.exact = surrogate.error, surrogate.exact
        self.open_loop = part.model
        factors, V, W = coprime.factorize(part.model)
        self._form = Triangular(factors)
        balanced = balance(self._form)
        if not balanced.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        self.factors, self.values = balanced.model, balanced.values
        self.model = coprime.quotient(self.factors)
        self.V, self.W = part.V @ V @ balanced.V, part.W @ W @ balanced.W
        self._distance = H2Distance(self._form)
        slowest = abs(self._form.poles).min()
        self.growing = int(np.count_nonzero(self.unstable.real > _MARGINAL * slowest))

    @cached_property
    def norm(self) -> float:
        """The H2 norm of G_F, less its feedthrough."""
        return h2_norm(self._form)

    @cached_property
    def model_form(self) -> Triangular:
        return Triangular(self.model)

    @cached_property
    def factors_form(self) -> Triangular:
        return Triangular(self.factors)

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

    def best_gaps(self, order: int) -> Size:
        """Return what an order can reach: LQG-BT's H2-gap, and the lower bound on the H∞-gap."""
        if order >= len(self.values):
            return Size(0.0, 0.0)
        return Size(
            min(self.h2_distance(self.factors.select(slice(order))), self.norm),
            float(self.values[order]),
        )


def _trusted_part(surrogate: Surrogate) -> tuple[Part, Array]:
    """Return the surrogate without its spurious or hidden unstable poles, and the hidden ones.

    However small its residue, an unstable pole moves the coprime factors by about 1.
    """
    form = surrogate.form
    identity = np.eye(form.model.order)
    part = Part(form.model, identity, identity)
    margins = axis_margin(form.poles)
    suspects = np.flatnonzero(form.poles.real >= -margins)
    unstable = suspects[form.poles.real[suspects] > margins[suspects]]
    spurious = [j for j in unstable if not (surrogate.exact or _is_genuine(surrogate, j))]
    if spurious:
        part = split(form.model, lambda pole: abs(form.poles - pole).argmin() in spurious)[1]
    if any(_may_be_hidden(form, j) for j in np.setdiff1d(suspects, spurious)):
        model, V, W = without_hidden_modes(part.model)
        hidden = _removed(la.eigvals(part.model.A), np.linalg.eigvals(model.A))
        return Part(model, part.V @ V, part.W @ W), hidden
    return part, np.empty(0, complex)


def _is_genuine(surrogate: Surrogate, index: int) -> bool:
    form = surrogate.form
    pole = complex(form.poles[index].real, abs(form.poles[index].imag))
    found = surrogate.unstable.poles
    matched = (abs(found - pole) <= 100 * RESOLUTION * abs(pole)).any()
    if matched and not _has_closer(form.poles, pole, found):
        return True
    # The peak of M G that this pole alone accounts for.
    step = 1e-3 * pole.real
    residue = step * np.subtract(*form.response(np.array([pole + step, pole - step]))) / 2
    M = denominator(form.response(np.array([1j * pole.imag])) + form.model.D)
    return bool(la.norm(M[0] @ residue) / pole.real > _ESTABLISHED * surrogate.error.hinf)


def _has_closer(poles: Array, pole: complex, found: Array) -> bool:
    """Tell whether another pole matches the search's pole better, and is not its twin."""
    match = found[abs(found - pole).argmin()]
    rival = poles[abs(poles - match).argmin()]
    return bool(abs(rival - pole) > RESOLUTION**2 * abs(pole))


def _may_be_hidden(form: Triangular, index: int) -> bool:
    distances = abs(form.poles - form.poles[index])
    repeated = np.count_nonzero(distances <= _PLAIN_COUPLING * abs(form.poles).max()) > 1
    return bool(repeated or min(couplings(form, index)) < _PLAIN_COUPLING)


def _removed(before: Array, after: Array) -> Array:
    """Return the poles that are not stable and are gone, counting repeated ones."""
    gone = np.delete(before, linear_sum_assignment(abs(after[:, None] - before))[1])
    return np.asarray(gone[np.isin(gone, not_stable(before))])
