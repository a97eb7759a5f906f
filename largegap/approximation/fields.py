"""Recover all the states from a small model's, by least squares over the band."""

import numpy as np
import scipy.linalg as la

from largegap.approximation.family import Family
from largegap.approximation.samples import Samples, states_at
from largegap.approximation.statics import compliance
from largegap.dense.modes import slowest
from largegap.dense.precision import ROOT_EPS
from largegap.dense.scaling import reciprocal
from largegap.dense.statespace import StateSpace, Triangular
from largegap.solvers.interface import Array

# Frequencies outside the band count this much, which keeps a sudden input from spoiling a field.
_OUTSIDE = 1e-2


def field_map(family: Family, model: StateSpace) -> tuple[Array, float]:
    """Return the source's field for each of the model's coordinates, and the largest error.

    That is relative to the field at each frequency of the band, and else to its peak. The static
    fields are exact.
    """
    form, band = family.samples.form, family.samples.band
    points = family.samples.grid
    if band:
        points = np.r_[points, Samples(form, None).grid]
    true = family.coordinates(form.model, states_at(form, points))
    own = family.coordinates(model, states_at(Triangular(model), points))
    sizes = la.norm(true, axis=2)
    peaks = np.maximum(sizes, sizes[abs(points) >= slowest(form.poles) / 10].max(axis=0))
    inside = np.arange(len(points)) < len(family.samples.grid)
    weights = reciprocal(np.where(inside[:, None], sizes, peaks / _OUTSIDE) if band else peaks)
    true, own = (X * weights[:, :, None] for X in (true, own))

    rows, wanted = (np.vstack([*X.real, *X.imag]) for X in (own, true))
    units = reciprocal(la.norm(rows, axis=0))
    axes, values, turns = la.svd(rows * units, full_matrices=False, lapack_driver="gesvd")
    known = values > ROOT_EPS * values[0]
    whitening, fitted = units[:, None] * turns[known].T / values[known], axes[:, known].T @ wanted
    steady, small = (family.coordinates(m, (compliance(m.A) @ m.B).T) for m in (form.model, model))
    lengths = reciprocal(la.norm(small := small @ whitening, axis=1))[:, None]
    fitted += np.linalg.pinv(lengths * small, ROOT_EPS) @ (lengths * (steady - small @ fitted))
    fields = whitening @ fitted
    return fields.T, float(la.norm((true - own @ fields)[inside], axis=2).max())
