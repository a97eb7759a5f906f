"""Check the interpolation conditions on the full model, without factorizing at every shift."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import Triangular
from largegap.dense.weights import response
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
# A miss that such rounding explains is counted as this.
_RIGID_MISS = 1e-6


class Check(NamedTuple):
    """The relative miss of ``G(σⱼ) bⱼ = Ĝ(σⱼ) bⱼ`` at each shift."""

    shifts: Array
    misses: Array

    @property
    def worst(self) -> list[complex]:
        return [complex(shift) for shift in self.shifts[np.argsort(-self.misses)][:2]]


def check_interpolation(surrogate: Surrogate, reduced: Triangular, data: Interpolation) -> Check:
    """Compare the reduced model with the full one at the shifts, along the right directions."""
    form, groups, weights = surrogate.form, defaultdict(list), surrogate.weights
    surrogate.retire()
    seen = data  # By the plant itself.
    if weights:
        seen = data._replace(
            right=np.einsum("jik,jk->ji", response(weights.pre, data.shifts), data.right)
        )
    for j, shift in enumerate(data.shifts):
        groups[shifts.nearest(shift or surrogate.shifts[0], surrogate.shifts)].append(j)
    full, violation = np.empty((len(form.C), len(data.shifts)), complex), 0.0
    for near, members in groups.items():
        part = Interpolation(*(field[members] for field in seen))
        full[:, members], off = _full_response(surrogate, near, part)
        violation = max(violation, off)
    if weights:
        full = np.einsum("jik,kj->ij", response(weights.post, data.shifts), full)
    instant = reduced.model.D @ data.right.T
    full -= instant
    misses, sizes = np.empty(len(data.shifts)), la.norm(full, axis=0)
    least = max(np.median(sizes), _SMALL_RESPONSE * la.norm(instant), np.finfo(float).tiny)
    for j, (shift, b, _) in enumerate(zip(*data, strict=True)):
        state = reduced.solve(shift, reduced.B @ b)
        clearance = min(1, abs(form.poles - shift).min() / (_NEAR_POLE * abs(shift) or 1))
        scale = max(sizes[j], _SMALL_RESPONSE * least)
        misses[j] = clearance * la.norm(full[:, j] - reduced.C @ state) / scale
        if not form.poles.all():  # The user's own K holds a rigid body by its rounding error.
            misses[j] /= 1 + surrogate.model.slack / (_RIGID_MISS * abs(shift) ** 2 or 1)
    return Check(
        data.shifts, np.nan_to_num(np.maximum(misses, _SMALL_RESPONSE * violation), nan=np.inf)
    )


def _full_response(surrogate: Surrogate, near: complex, data: Interpolation) -> tuple[Array, float]:
    """Return each ``G(σⱼ) bⱼ``, and how far the states behind them are off the constraints.

    The surrogate's state at σ leaves a residual in the user's own equations. A true solve with the
    factorization at ``near``, followed by one with the surrogate, gives what that state lacks.
    Tall blocks hold real and imaginary parts as columns, and ``pairing`` puts them together again.
    """
    model, basis, form = surrogate.model, surrogate.basis, surrogate.form
    identity = np.eye(len(data.shifts))
    pairing = np.vstack([identity, 1j * identity[data.shifts.imag > 0]])
    states = np.transpose([form.solve(s, form.B @ b) for s, b, _ in zip(*data, strict=True)])
    X = model.lift(basis.lift(data.real_columns(form.Z @ states)))
    rates, inputs = (data.real_columns(part) for part in (pairing * data.shifts, data.right.T))
    residual, outputs = model.original.residual(X, rates, inputs)
    residual, weights, violation = model.restrict(residual), pairing, model.original.violation(X)
    del X
    if model.two_sided and not model.algebraic:  # Else the constraint forces would lead.
        axes, weights = _leading_directions(residual, pairing)
        residual = tall.combine(residual, axes, out=residual)
    # Two halves can be solved side by side.
    halves = np.array_split(residual, min(2, len(weights)), axis=1)
    tolerance = None if model.algebraic else _SOLVE_TOLERANCE
    steps = tall.side_by_side(model.solve_each(near, [(half, False) for half in halves], tolerance))
    del residual, halves
    outputs = outputs @ pairing + model.original.outputs(model.lift(steps.copy())) @ weights
    if np.iscomplexobj(steps):
        steps, weights = tall.real_parts(steps), np.vstack([weights, 1j * weights])
    rhs = model.mass(model.constrain(steps, near))
    rest, weights = basis.restrict(rhs), weights * (model.actual_shift(near) - data.shifts)
    if model.slip is not None:
        outputs += model.slip @ (basis.lift(rest) - rhs) @ weights
    rest = rest @ weights
    back = [form.solve(s, x) for s, x in zip(data.shifts, rest.T @ form.Z.conj(), strict=True)]
    return outputs + form.C @ np.transpose(back), violation


def _leading_directions(X: Array, pairing: Array) -> tuple[Array, Array]:
    """Return a few axes, and weights with ``X @ axes @ weights ≈ X @ pairing`` to two digits."""
    gram = tall.inner(X, X)
    members = abs(pairing)
    sizes = np.sqrt(members @ (gram.diagonal() @ members))
    sizes[sizes == 0] = 1
    squares, axes = la.eigh(gram / np.outer(sizes, sizes))
    axes = axes[:, squares >= min(_LEADING**2, squares[-1])]
    return axes / sizes[:, None], (axes.T * sizes) @ pairing
