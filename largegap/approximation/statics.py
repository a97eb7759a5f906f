"""The static gain of a small model, less what its integrators add without bound."""

import numpy as np

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array


def compliance(A: Array) -> Array:
    """Return ``−A⁻¹``, without the states that only integrate and drive no others."""
    own = np.ones(len(A), bool)
    while (idle := own & ~A[own].any(axis=0)).any():
        own &= ~idle
    inverse, block = np.zeros(A.shape), np.ix_(own, own)
    inverse[block] = np.linalg.inv(-A[block])
    return inverse


def static_gain(model: StateSpace) -> Array:
    return np.asarray(model.C @ (compliance(model.A) @ model.B) + model.D)


def with_static_gain(model: StateSpace, gain: Array) -> StateSpace:
    """The feedthrough stands in for what was left out."""
    return model._replace(D=model.D + (gain - static_gain(model)))
