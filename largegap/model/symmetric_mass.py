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
from largegap.dense.statespace import StateSpace
from largegap.errors import ModelError
from largegap.model.dirichlet import Dirichlet
from largegap.model.equations import Equations, parallel_rows, pinned, row_sizes
from largegap.model.full_model import CANCELLATION, FullModel, Solving, Units, Unsuited
from largegap.model.original import Original
from largegap.model.scaling import is_balanced, scaled
from largegap.model.system import System
from largegap.model.time_scales import mass_spread, time_scales
from largegap.solvers.constraints import independent_rows, saddle_point_pencil
from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import column_norms

# A shift this far above the fastest pole stands for infinity.
_INFINITY = 1e6
# A unit vector may break the constraints by this much.
_DRIFT = 1e-11
# Columns that are put right at a time, since a solve makes several copies of them.
_BATCH = 16


class SymmetricMass(FullModel):
    """A model whose E is diagonal, or symmetric and safely positive definite."""

    two_sided = True
    tolerance = 1e-8  # Projection from both sides squares the error of a solve.

    def __init__(self, system: System, dirichlet: Dirichlet, solving: Solving) -> None:
        parts = _without_multipliers(dirichlet.equations)
        if not parts.E.diagonal().all():
            raise Unsuited
        self.algebraic, units = bool(parts.J.shape[0]), _unit_masses(parts)
        self.A, self.E = scaled(parts.A, *units), scaled(parts.E, *units)
        self.B, self.C, self.D = units.rows[:, None] * parts.B, parts.C * units.columns, system.D
        if (spread := mass_spread(self.E)) is None or not self._is_balanced():
            raise Unsuited
        self.explicit = spread == 1 and not self.algebraic
        self.scales = time_scales(self.A, spread)
        self.resolution, self._infinity = self.scales.fastest, _INFINITY * self.scales.fastest
        self._J = independent_rows(parts.J @ sp.diags_array(units.columns))
        self.dimension = parts.size - self._J.shape[0]
        if self.dimension <= 0:
            raise ModelError("the model has no dynamics: J leaves no state free")
        J = self._J @ sp.diags_array(1 / units.columns)
        pencil = saddle_point_pencil(parts.A, parts.E, J)
        super().__init__(Original(system, dirichlet, parts), pencil, solving, parts.size)
        self._set_units(units)
        self.symmetric = pencil.symmetric and bool((units.rows * units.rows[0] > 0).all())
        self._pinned = pinned(self._J)
        self.terms, self.ports = (self.A,) if self.explicit else (self.A, self.E), (self.B, self.C)

    def _is_balanced(self) -> bool:
        """Tell whether no state is in far other units than its neighbours, or than the ports."""
        if not is_balanced(self.A):
            return False
        count, group = connected_components(self.A.T, connection="strong")
        if count == 1:
            return True
        into, out = (np.bincount(group, (X**2).sum(axis=1)) for X in (self.B, self.C.T))
        return bool(into.sum() * out.sum() < CANCELLATION**2 * (into @ out))

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Any factorization at hand will do for a drift of rounding size."""
        if not self.algebraic:
            return X
        miss = self._J @ X
        drifted = np.flatnonzero(column_norms(miss / self._constraint_sizes) > _DRIFT)
        if not drifted.size:
            return X
        X = X.copy(order="F")
        if shift is None or (shift.imag and self.cache.holds(self._infinity)):
            shift = self._infinity
        for batch in np.array_split(drifted, -(-drifted.size // _BATCH)):
            rhs = np.zeros((self.cache.pencil.size, batch.size), order="F")
            rhs[self.size :] = miss[:, batch]
            X[:, batch] += self.solve(shift, rhs).real
        return X

    @cached_property
    def _constraint_sizes(self) -> Array:
        return row_sizes(self._J)[:, None]

    def fast_states(self) -> Array:
        """Return the directions of ``E⁻¹ B`` and ``E⁻ᵀ Cᵀ``."""
        right, left = self.solve_each(self._infinity, [(self.B, False), (self.C.T, True)])
        return np.hstack([right, left])

    def all_states(self) -> Array:
        if not self.algebraic:
            return np.eye(self.size, order="F")
        return np.asfortranarray(la.qr(self._J.T.toarray())[0][:, -self.dimension :])

    def standard_form(self, projected: StateSpace, *others: Array) -> Part:
        identity = np.eye(projected.order)
        if self.explicit:
            return Part(projected, identity, identity)
        A, B, inverse = (
            la.lu_solve(lu, X) for lu in [la.lu_factor(*others)] for X in (*projected[:2], identity)
        )
        return Part(projected._replace(A=A, B=B), identity, inverse.T)


def _unit_masses(parts: Equations) -> Units:
    masses = parts.E.diagonal()
    if parts.J.shape[0] and masses.min() < 0 < masses.max():
        raise Unsuited  # The signs would part the constraint from its force.
    states = abs(masses) ** -0.5
    return Units(np.sign(masses) * states, states)


def _without_multipliers(model: Equations) -> Equations:
    """Move the constraint of a saddle-point pencil into J."""
    extra = model.E.diagonal() == 0
    if not extra.any():
        return model
    J, gradient = sp.csr_array(model.A[extra]), sp.csr_array(model.A[:, extra].T)
    inert = model.E[extra], model.E[:, extra], J[:, extra], model.B[extra], model.C[:, extra]
    if extra.all() or any(abs(part).sum() for part in inert) or not parallel_rows(J, gradient):
        raise Unsuited
    return replace(model, J=sp.vstack([model.J, J], format="csr")).without(extra)
