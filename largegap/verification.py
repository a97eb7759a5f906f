"""Check the interpolation conditions on the full model, without factorizing at every shift."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap import shifts
from largegap.basis import real_parts
from largegap.dense.statespace import Triangular
from largegap.interpolation import Interpolation
from largegap.solvers.interface import Array, column_norms, side_by_side
from largegap.surrogate import Surrogate

# The correction is itself small, so an iterative solver need give only its leading digits.
_SOLVE_TOLERANCE = 1e-4
# For the same reason, and since they are nearly parallel, the residuals are compressed.
_LEADING = 1e-2
# A response below this share of the typical one is compared on that scale.
_SMALL_RESPONSE = 1e-3
# Closer than this to a pole, relatively, G magnifies rounding by as much as it is closer.
_NEAR_POLE = 1e-2


class Check(NamedTuple):
    """The relative miss of ``G(σⱼ) bⱼ = Ĝ(σⱼ) bⱼ`` at each shift."""

    shifts: Array
    misses: Array


def check_interpolation(surrogate: Surrogate, reduced: Triangular, data: Interpolation) -> Check:
    """Compare the reduced model with the full one at the shifts, along the right directions.

    The surrogate's state at σ leaves a residual in the full equations. A true solve with the
    nearest factorization, followed by one with the surrogate, turns that into the missing part
    of ``G(σ) b``.
    """
    form = surrogate.form
    states = np.transpose([form.solve(s, form.B @ b) for s, b, _ in zip(*data, strict=True)])
    groups = defaultdict(list)
    for j, shift in enumerate(data.shifts):
        groups[shifts.nearest(shift or surrogate.shifts[0], surrogate.shifts)].append(j)
    full = form.C @ states
    for near, members in groups.items():
        part = Interpolation(*(field[members] for field in data))
        full[:, members] += _correction(surrogate, near, part, form.Z @ states[:, members])
    misses = np.empty(len(data.shifts))
    sizes = la.norm(full, axis=0)
    for j, (shift, b, _) in enumerate(zip(*data, strict=True)):
        state = reduced.solve(shift, reduced.B @ b)
        clearance = min(1, abs(form.poles - shift).min() / (_NEAR_POLE * abs(shift) or 1))
        scale = max(sizes[j], _SMALL_RESPONSE * np.median(sizes), np.finfo(float).tiny)
        misses[j] = clearance * la.norm(full[:, j] - reduced.C @ state) / scale
    return Check(data.shifts, misses)


def _correction(surrogate: Surrogate, near: complex, data: Interpolation, states: Array) -> Array:
    model, basis, form = surrogate.model, surrogate.basis, surrogate.form
    shift, right = data.shifts, data.right
    if not shift.imag.any():
        shift, right, states = shift.real, right.real, states.real
    # Residuals, a column at a time: whole complex blocks of this height cost more than the solves.
    X = _times(basis.V, states)
    residual = np.empty(X.shape, X.dtype, order="F")
    for x, s, b, out in zip(X.T, shift, right, residual.T, strict=True):
        out[:] = model.B @ b + model.A @ x - s * model.mass(x)
    directions, weights = _leading_directions(residual)
    step = model.solve(near, directions, tolerance=_SOLVE_TOLERANCE)
    A, E = (
        _times(basis.V.T, product) @ weights
        for product in (side_by_side([model.A @ x[:, None] for x in step.T]), model.mass(step))
    )
    rest = basis.divide(_times(basis.V.T, residual) + A - E * shift)
    back = [form.solve(s, column) for s, column in zip(shift, rest.T @ form.Z.conj(), strict=True)]
    return np.asarray(model.C @ step @ weights + form.C @ np.transpose(back))


def _leading_directions(X: Array) -> tuple[Array, Array]:
    """Return a few real columns, and weights that rebuild each column of X to two digits."""
    sizes = column_norms(X)
    parts = real_parts(X / np.where(sizes > 0, sizes, 1))
    squares, axes = la.eigh(parts.T @ parts)
    axes = axes[:, squares >= min(_LEADING**2, squares[-1])]
    weights = axes.T
    if np.iscomplexobj(X):
        weights = weights[:, : len(sizes)] + 1j * weights[:, len(sizes) :]
    return (axes.T @ parts.T).T, weights * sizes


def _times(real: Array, other: Array) -> Array:
    """Multiply without making a complex copy of the large real matrix."""
    product = (real_parts(other).T @ real.T).T
    if not np.iscomplexobj(other):
        return np.asarray(product)
    one, two = np.hsplit(product, 2)
    return np.asarray(one + 1j * two)
