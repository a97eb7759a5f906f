"""The fast kind of model: E is a mass matrix, and so gives the inner product.

A Galerkin projection of A and E themselves then keeps a dissipative model dissipative, and the
entries of A bound its unstable poles. Constraints must be held by forces ``Jᵀ p``.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from largegap.dense.modes import Part
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import ModelError
from largegap.model.dirichlet import Dirichlet
from largegap.model.equations import Equations, row_sizes
from largegap.model.full_model import FullModel, Solving, Units
from largegap.model.original import Original
from largegap.model.scaling import scaled
from largegap.model.system import System
from largegap.model.time_scales import mass_spread, time_scales
from largegap.solvers.constraints import independent_rows, saddle_point_pencil
from largegap.solvers.interface import Array, Sparse
from largegap.solvers.tall_blocks import column_norms

# A shift this far above the fastest pole stands for infinity.
_INFINITY = 1e6
# A unit vector may break the constraints by this much.
_DRIFT = 1e-11
# Entries that agree to this relative accuracy are equal but for the rounding of assembly.
_ROUNDING = 1e-12
# A row and its column within this ratio count as balanced.
_IMBALANCE = 30.0
# G may be this much smaller than the vectors that it is computed from ...
_CANCELLATION = 1e5
# ... and this much slower than the fastest pole, whose rounding error it gets.
_STIFFNESS = 1e8


class Unsuited(Exception):
    """The model is not of this kind, or would lose its accuracy."""


class SymmetricMass(FullModel):
    """A model whose E is diagonal, or symmetric and safely positive definite."""

    two_sided = True
    tolerance = 1e-8  # Projection from both sides squares the error of a solve.

    def __init__(self, system: System, dirichlet: Dirichlet, solving: Solving) -> None:
        parts = _without_multipliers(dirichlet.equations)
        if not parts.E.diagonal().all():
            raise Unsuited
        self.second_order, self.algebraic = parts.second_order, bool(parts.J.shape[0])
        units = _second_order_units(parts) if self.second_order else _unit_masses(parts)
        self.A, self.E = scaled(parts.A, *units), scaled(parts.E, *units)
        self.B, self.C, self.D = units.rows[:, None] * parts.B, parts.C * units.columns, system.D
        if (spread := mass_spread(self.E)) is None or not self._is_balanced():
            raise Unsuited
        self.explicit = spread == 1 and not self.algebraic
        self.scales = time_scales(self.A, spread, self.second_order)
        self.resolution, self._infinity = self.scales.fastest, _INFINITY * self.scales.fastest
        self._J = independent_rows(parts.J @ sp.diags_array(units.columns))
        self.dimension = parts.size - self._J.shape[0]
        if self.dimension <= 0:
            raise ModelError("the model has no dynamics: J leaves no state free")
        J = self._J @ sp.diags_array(1 / units.columns)
        pencil = saddle_point_pencil(parts.A, parts.E, J)
        super().__init__(Original(system, dirichlet, parts), pencil, solving, parts.size)
        self._set_units(units)

    def _is_balanced(self) -> bool:
        """Tell whether no state is in far other units than its neighbours, or than the ports."""
        A = self.A[self.A.shape[0] // 2 :, : self.A.shape[0] // 2] if self.second_order else self.A
        size = abs(A)
        rows, columns = size.sum(axis=1), size.sum(axis=0)
        if ((rows > _IMBALANCE * columns) | (columns > _IMBALANCE * rows)).any():
            return False
        count, group = connected_components(self.A.T, connection="strong")
        if count == 1:
            return True
        into, out = (np.bincount(group, (X**2).sum(axis=1)) for X in (self.B, self.C.T))
        return bool(into.sum() * out.sum() < _CANCELLATION**2 * (into @ out))

    def suits(self, form: Triangular) -> bool:
        top = max(self.scales.fastest, abs(form.poles).max())
        points = np.geomspace(top / _STIFFNESS**2, top, 33) * np.exp(0.25j * np.pi)
        states = [form.solve(point, form.B) for point in points]
        gains = np.array([la.norm(form.C @ X) for X in states])
        peak = int((np.sqrt(abs(points)) * np.minimum(gains, 1)).argmax())
        terms = la.norm(form.C) * la.norm(states[peak])
        return bool(terms <= _CANCELLATION * gains[peak] and top <= _STIFFNESS * abs(points[peak]))

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Any factorization at hand will do for a drift of rounding size."""
        if not self.algebraic:
            return X
        miss = self._J @ X
        drifted = np.flatnonzero(column_norms(miss / self._constraint_sizes) > _DRIFT)
        if not drifted.size:
            return X
        rhs = np.zeros((self.cache.pencil.size, drifted.size))
        rhs[self.size :] = miss[:, drifted]
        X = X.copy(order="F")
        if shift is None or (shift.imag and self.cache.holds(self._infinity)):
            shift = self._infinity
        X[:, drifted] += self.solve(shift, rhs).real
        return X

    @cached_property
    def _constraint_sizes(self) -> Array:
        return row_sizes(self._J)[:, None]

    def as_states(self, W: Array) -> Array:
        # Of a second-order model, only the balance of forces is tested.
        return np.tile(W[self.size // 2 :], (2, 1)) if self.second_order else W

    def fast_states(self) -> Array:
        """Return the directions of ``E⁻¹ B`` and ``E⁻ᵀ Cᵀ``."""
        right, left = self.solve_each(self._infinity, [(self.B, False), (self.C.T, True)])
        return np.hstack([right, self.as_states(left)])

    def all_states(self) -> Array:
        if not self.algebraic:
            return np.eye(self.size, order="F")
        return np.asfortranarray(la.qr(self._J.T.toarray())[0][:, -self.dimension :])

    def standard_form(self, projected: StateSpace, E: Array) -> Part:
        identity = np.eye(len(E))
        if self.explicit:
            return Part(projected, identity, identity)
        A, B, inverse = (
            la.lu_solve(lu, X) for lu in [la.lu_factor(E)] for X in (*projected[:2], identity)
        )
        return Part(projected._replace(A=A, B=B), identity, inverse.T)


def _unit_masses(parts: Equations) -> Units:
    masses = parts.E.diagonal()
    if parts.J.shape[0] and masses.min() < 0 < masses.max():
        raise Unsuited  # The signs would part the constraint from its force.
    states = abs(masses) ** -0.5
    return Units(np.sign(masses) * states, states)


def _second_order_units(parts: Equations) -> Units:
    """Keep M, D and K symmetric, and make positions and velocities alike."""
    half = parts.size // 2
    if (masses := parts.E.diagonal()[half:]).min() < 0:
        raise Unsuited
    root = masses**-0.5
    frequency = np.sqrt(np.median(abs(parts.A.diagonal(-half)) * root**2)) or 1.0
    return Units(np.r_[frequency / root, root], np.r_[root / frequency, root])


def _without_multipliers(model: Equations) -> Equations:
    """Move the constraint of a saddle-point pencil into J."""
    extra = model.E.diagonal() == 0
    if not extra.any():
        return model
    J, gradient = sp.csr_array(model.A[extra]), sp.csr_array(model.A[:, extra].T)
    inert = model.E[extra], model.E[:, extra], J[:, extra], model.B[extra], model.C[:, extra]
    if extra.all() or any(abs(part).sum() for part in inert) or not _parallel_rows(J, gradient):
        raise Unsuited
    return replace(model, J=sp.vstack([model.J, J], format="csr")).without(extra)


def _parallel_rows(one: Sparse, other: Sparse) -> bool:
    squares = other.multiply(other).sum(axis=1)
    if not (squares.all() and row_sizes(one).all()):
        return False
    factor = one.multiply(other).sum(axis=1) / squares
    miss = row_sizes(one - sp.diags_array(factor) @ other)
    return bool((miss <= _ROUNDING * row_sizes(one)).all())
