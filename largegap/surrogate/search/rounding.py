"""How far rounding error may have moved each pole, and so which poles lie on the imaginary axis."""

import numpy as np

from largegap.dense.statespace import EPS
from largegap.solvers.interface import Array
from largegap.surrogate.search.findings import Searchable

# First-order bounds fall short by a factor of k for a pole of multiplicity k.
_SAFETY = 4.0
# A damping ratio below this cannot be told from none.
_LEAST_DAMPING = 1e-10
# Rounding splits even a triple pole by less than this share of the fastest.
MOST_ERROR = 3e-5
_INVERSE_STEPS = 8
# Inverse iteration keeps this relative distance from its pole, and must settle to the next share.
_ASIDE, _SETTLED = 1e-7, 1e-3


def least_errors(model: Searchable, poles: Array) -> Array:
    return np.asarray(_LEAST_DAMPING * abs(poles) + EPS * model.resolution)


def pole_errors(model: Searchable, poles: Array, right: Array, left: Array) -> Array:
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


def polished(model: Searchable, pole: complex) -> tuple[complex, float] | None:
    """Return the pole nearest a guess and its error, by inverse iteration.

    That is −∞ if there is none near, and None if the iteration wanders.
    """
    shift = pole + _ASIDE * max(abs(pole), _SETTLED * model.scales.start)
    shift = complex(shift) if shift.imag else float(shift.real)
    x = w = model.random_state()
    values = []
    for _ in range(_INVERSE_STEPS):
        x, w = model.solve(shift, model.mass(x)), model.solve(shift, model.mass(w, True), True)
        distance = 1 / np.linalg.norm(x)
        x, w = x / np.linalg.norm(x), w / np.linalg.norm(w)
        values.append(complex((w.T @ model.force(x)).item() / ((w.T @ model.mass(x)).item() or 1)))
        value, change = values[-1], np.ptp(np.abs(np.subtract(values[-3:], values[-1])))
        if len(values) > 2 and change < _ASIDE * abs(value.real):
            break
    # At a multiple pole the values creep, and are still about as many changes away as were made.
    error = pole_errors(model, np.array([value]), x, w)[0] + len(values) * change
    near = _SETTLED * max(abs(pole), model.scales.start)
    if change <= near + error / 10:
        return value, float(error)
    # A pole at the guess would by now have made the vector grow.
    return (-np.inf, 0.0) if distance > near else None
