"""Check the interpolation conditions on the full model, without factorizing at every shift."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.discrepancy import denominator
from largegap.dense.modes import axis_margin
from largegap.dense.precision import EPS
from largegap.dense.statespace import Triangular
from largegap.dense.weights import response
from largegap.reduction.interpolation import Interpolation
from largegap.solvers.interface import Array
from largegap.surrogate.surrogate import Surrogate

# The interpolation conditions are refined to this relative miss.
MISS_GOAL = 1e-6
# A response below this share of the typical one is compared on that scale.
_SMALL_RESPONSE = 1e-3
# Closer than this to a pole, relatively, G magnifies rounding by as much as it is closer.
_NEAR_POLE = 1e-2


class Check(NamedTuple):
    """The relative miss of ``G(σⱼ) bⱼ = Ĝ(σⱼ) bⱼ`` at each shift."""

    shifts: Array
    misses: Array

    @property
    def worst(self) -> list[complex]:
        return [complex(shift) for shift in self.shifts[np.argsort(-self.misses)][:2]]


def check_interpolation(surrogate: Surrogate, reduced: Triangular, data: Interpolation) -> Check:
    """Compare the reduced model with the full one at the shifts, along the right directions."""
    form, weights, inputs = surrogate.form, surrogate.weights, data.right
    if weights:
        weights = weights.whole
        inputs = np.einsum("jik,jk->ji", response(weights.pre, data.shifts), inputs)
    full, violation = surrogate.projection.true_response(form, data.shifts, inputs)
    if weights:
        full = np.einsum("jik,kj->ij", response(weights.post, data.shifts), full)
    instant = reduced.model.D @ data.right.T
    full -= instant
    own = np.transpose(
        [reduced.C @ reduced.solve(s, reduced.B @ b) for s, b, _ in zip(*data, strict=True)]
    )
    moduli = np.where(data.shifts == 0, 1, abs(data.shifts))
    shares = np.minimum(1, abs(form.poles - data.shifts[:, None]).min(axis=1) / _NEAR_POLE / moduli)
    if (abs(form.poles) <= axis_margin(form.poles)).any():
        # Rounding blurs the outputs that integrate, at a gain so high that no loop can tell.
        M = denominator(reduced.values(data.shifts))
        M /= np.linalg.norm(M, 2, axis=(1, 2))[:, None, None]
        full, own = (np.einsum("jik,kj->ij", M, outputs) for outputs in (full, own))
        # It also holds a rigid body in the user's own K, and moves the surrogate's pole at zero.
        blur = surrogate.model.fence.blur / moduli + EPS * surrogate.projection.rounding.rate
        shares /= 1 + blur / (MISS_GOAL * moduli)
    sizes = la.norm(full, axis=0)
    least = max(np.median(sizes), _SMALL_RESPONSE * la.norm(instant), np.finfo(float).tiny)
    misses = shares * la.norm(full - own, axis=0) / np.maximum(sizes, _SMALL_RESPONSE * least)
    return Check(
        data.shifts, np.nan_to_num(np.maximum(misses, _SMALL_RESPONSE * violation), nan=np.inf)
    )
