"""Check the interpolation conditions on the full model, without factorizing at every shift."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import Triangular
from largegap.reduction.interpolation import Interpolation
from largegap.solvers import tall_blocks as tall
from largegap.solvers.interface import Array
from largegap.surrogate import shifts
from largegap.surrogate.surrogate import Surrogate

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
    """Return the missing part of each ``G(σⱼ) bⱼ``.

    Tall blocks hold real and imaginary parts as columns, and ``pairing`` puts them together again.
    """
    model, basis, form = surrogate.model, surrogate.basis, surrogate.form
    identity = np.eye(len(data.shifts))
    pairing = np.vstack([identity, 1j * identity[data.shifts.imag > 0]])
    X = tall.combine(basis.V, data.real_columns(states))
    residual = tall.combine(X, data.real_columns(pairing * data.shifts))
    for x, b, out in zip(X.T, data.real_columns(data.right.T).T, residual.T, strict=True):
        out[:] = model.A @ x + model.B.dot(b) - model.mass(out)
    axes, weights = _leading_directions(residual, pairing)
    # Two halves can be solved side by side.
    halves = np.array_split(tall.combine(residual, axes, out=X), min(2, len(weights)), axis=1)
    steps = model.solve_each(near, [(half, False) for half in halves], _SOLVE_TOLERANCE)
    A, E = (
        np.hstack([tall.inner_with(basis.V, matrix, step) for step in steps]) @ weights
        for matrix in (model.A, model.E)
    )
    rest = basis.divide(tall.inner(basis.V, residual) @ pairing + A - E * data.shifts)
    back = [form.solve(s, x) for s, x in zip(data.shifts, rest.T @ form.Z.conj(), strict=True)]
    outputs = np.hstack([model.C @ step for step in steps])
    return np.asarray(outputs @ weights + form.C @ np.transpose(back))


def _leading_directions(X: Array, pairing: Array) -> tuple[Array, Array]:
    """Return a few axes, and weights with ``X @ axes @ weights ≈ X @ pairing`` to two digits."""
    gram = tall.inner(X, X)
    members = abs(pairing)
    sizes = np.sqrt(members @ (gram.diagonal() @ members))
    sizes[sizes == 0] = 1
    squares, axes = la.eigh(gram / np.outer(sizes, sizes))
    axes = axes[:, squares >= min(_LEADING**2, squares[-1])]
    return axes / sizes[:, None], (axes.T * sizes) @ pairing
