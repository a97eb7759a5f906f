"""How far rounding may have moved the surrogate's poles, and so which it treats as marginal."""

import numpy as np

from largegap.dense.statespace import EPS
from largegap.model.full_model import FullModel
from largegap.solvers.interface import Array

# First-order bounds fall short by a factor of k for a pole of multiplicity k.
_SAFETY = 4.0
# A damping ratio below this cannot be told from none.
_LEAST_DAMPING = 1e-10
# Rounding splits even a triple pole by less than this share of the fastest.
MOST_ERROR = 3e-5


def least_errors(model: FullModel, poles: Array) -> Array:
    return np.asarray(_LEAST_DAMPING * abs(poles) + EPS * model.resolution)


def pole_errors(model: FullModel, poles: Array, right: Array, left: Array) -> Array:
    """Bound the errors of poles with these eigenvectors, whatever the units.

    One part is what rounding each entry of A and E can do. The other is what the computation did,
    which is the distance to the Rayleigh quotient.
    """
    masses = model.mass(right)
    with np.errstate(all="ignore"):
        miss = abs((left * (model.force(right) - masses * poles)).sum(axis=0))
        rounding = EPS * (abs(left) * model.magnitudes(right, poles)).sum(axis=0)
        errors = _SAFETY * (miss + rounding) / abs((left * masses).sum(axis=0))
    most = MOST_ERROR * model.scales.fastest
    return np.asarray(least_errors(model, poles) + np.minimum(np.nan_to_num(errors), most))
