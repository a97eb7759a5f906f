"""Say which unstable pole stands in a controller's way, and whose fault that is."""

import numpy as np
import scipy.linalg as la

from largegap.dense.precision import EPS
from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array
from largegap.wording import format_poles

# A side is to blame if its share of a mode is this many times smaller, or below the second.
_WEAKER, _BLIND = 10.0, 1e-7


def blame(model: StateSpace, poles: Array) -> str:
    """Name the pole, of those given, that the ports of the model reach least."""
    shares = {
        pole: (_seen(model.dual(), pole), _seen(model, pole)) for pole in poles[poles.imag >= 0]
    }
    pole = min(shares, key=lambda pole: np.prod(shares[pole]) / (pole.real or 1))
    driven, seen = shares[pole]
    if max(driven, seen) < _BLIND:
        fault = "both the actuator and the sensor are to blame. Move them, or add others"
    elif _WEAKER * driven < seen:
        fault = "the actuator is to blame. Move it, or add one"
    elif _WEAKER * seen < driven:
        fault = "the sensor is to blame. Move it, or add one"
    else:
        fault = "neither the actuator nor the sensor is more to blame"
    return (
        f"The trouble is the pole {format_poles(np.array([pole]))}: its mode gets {driven:.1e} of "
        f"the input and makes {seen:.1e} of the output, so {fault}."
    )


def _seen(model: StateSpace, pole: complex) -> float:
    """Return the share of C that falls on the least visible mode at a pole, by the Hautus test."""
    T, Z = la.schur(model.A, output="complex")
    distances = abs(T.diagonal() - pole)
    near = distances <= EPS ** (1 / 3) * abs(pole) + distances.min()
    T, Z, _, count, *_ = la.lapack.ztrsen(near, T, Z, job="N")
    chain = np.triu(T[:count, :count], 1) / (abs(pole) or 1)
    return float(la.svdvals(np.vstack([chain, model.C @ Z[:, :count] / la.norm(model.C)]))[-1])
