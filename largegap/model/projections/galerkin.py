"""Galerkin projection of A and E, for a model whose E is symmetric and positive definite.

The small model is ``Vᵀ E V z' = Vᵀ A V z + Vᵀ B u``, which is dissipative if the full one is. A
constraint ``J x = 0`` must be enforced by forces ``Jᵀ p``. Those drop out, since ``J V = 0``.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from largegap.dense.modes import ProjectedModel
from largegap.dense.statespace import StateSpace
from largegap.model.algebra import row_norms
from largegap.model.dynamics.first_order import FirstOrder
from largegap.model.projections import fast_directions
from largegap.model.projections.basis import CONSTRAINT_TOLERANCE, Basis
from largegap.solvers.constraints import null_space_projector
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import COLUMNS_PER_BATCH, Matrix, index_ranges

# A shift this many times the fastest pole stands for infinity.
_INFINITE_SHIFT_RATIO = 1e6


class Galerkin(Basis):
    """A basis V in the null space of the constraints, with ``Vᵀ A V`` and ``Vᵀ E V``."""

    dynamics: FirstOrder

    def __init__(self, dynamics: FirstOrder, J: Matrix, symmetric: bool) -> None:
        """Start an empty basis V for the Galerkin projection ``Vᵀ A V``, ``Vᵀ E V`` of a model.

        J is the constraint ``J x = 0`` in the scaled states, and may have no rows. Its rows are the
        last equations of the solver's pencil. E must be positive definite, and ``symmetric`` says
        that A is symmetric too. Solves at a very large shift stand in for those with E.
        """
        constraints = dynamics.space.total(J.shape[0])
        matrices = [dynamics.A] if dynamics.E is None else [dynamics.A, dynamics.E]
        dimension = dynamics.space.size - constraints
        fastest = dynamics.scales.fastest
        super().__init__(dynamics, matrices, (dynamics.B, dynamics.C), dimension, fastest)
        self.symmetric, self.vectors_need_solves = symmetric, bool(constraints)
        self._J, self._has_constraints = J, bool(constraints)
        self._onto_constraint = null_space_projector(J) if constraints and sp.issparse(J) else None
        self._constraint_sizes = row_norms(J)[:, None]
        self._infinite_shift = _INFINITE_SHIFT_RATIO * fastest
        self._is_plain_ode = dynamics.E is None and not constraints

    def is_symmetric(self, matrix: Matrix) -> bool:
        """Tell whether this matrix of the model is symmetric, as E always is."""
        return self.symmetric or matrix is self.dynamics.E

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Return the real unit columns X, corrected to satisfy ``J x = 0``.

        The drift from the constraint is of rounding size, so any small correction will do. If J is
        a sparse matrix, it is an orthogonal projection. A column that is still off gets a solve
        with its violation in the rows of the constraints, at a ``shift`` that is already
        factorized. The very large real shift that stands for infinity is used if none is given, and
        in place of a complex one if its factorization is still cached.
        """
        if not self._has_constraints:
            return X
        if self._onto_constraint:
            X = self._onto_constraint(X)
        violation = self._J @ X
        drifted = np.flatnonzero(
            self.space.norms(violation / self._constraint_sizes) > CONSTRAINT_TOLERANCE
        )
        if not drifted.size:
            return X
        X = X.copy(order="F")
        if shift is None or (shift.imag and self.dynamics.cache.holds(self._infinite_shift)):
            shift = self._infinite_shift
        for batch in (drifted[band] for band in index_ranges(len(drifted), COLUMNS_PER_BATCH)):
            rhs = np.pad(violation[:, batch], ((len(X), 0), (0, 0)))
            X[:, batch] += self.dynamics.solve(shift, rhs).real
        return X

    def admissible(self, V: Array, W: Array, shift: complex) -> tuple[Array, Array]:
        """Return the right and left bases V and W, both corrected to satisfy the constraints.

        Rounding lets them drift off ``J x = 0``, and the constraint forces would then not drop out
        of a projection onto them. ``shift`` is one that is already factorized.
        """
        return self.constrain(V, shift), self.constrain(W, shift)

    def high_frequency_products(self) -> Iterator[Array]:
        """Yield polynomials in A times B and Cᵀ, if E = I and there are no constraints.

        As basis vectors they capture the response at high frequencies without a solve.
        """
        if self._is_plain_ode:
            yield fast_directions.polynomial_vectors(self.dynamics, self.krylov_outputs)

    def high_frequency_solves(self) -> Iterator[Array]:
        """Yield the directions of ``E⁻¹ B`` and ``E⁻ᵀ Cᵀ``, if there is an E or a constraint.

        They come from solves at a very large shift, and as basis vectors capture the response at
        high frequencies. Otherwise polynomials in A do that without a solve.
        """
        if not self._is_plain_ode:
            requests = [(self.dynamics.B, False), (self.krylov_outputs.T, True)]
            yield np.hstack(self.dynamics.solve_each(self._infinite_shift, requests))

    def all_states(self) -> Array:
        """Return an orthonormal basis of all the states that satisfy the constraints.

        It completes the basis of a model of modest size, whose projection is then exact. The
        constraints are ``J x = 0``, and ``dimension`` is that of their null space.
        """
        if not self._has_constraints:
            return np.eye(self.space.size)
        return np.asarray(la.qr(self._J.T.toarray())[0][:, -self.dimension :])

    def standard_form(self, projected: StateSpace, *others: Array) -> ProjectedModel:
        """Return the projected model times the inverse of the projected E, with its bases.

        ``others`` holds the projected E, or nothing if E is the identity. The result has no E, and
        serves as the surrogate. Its small right and left bases are I and the inverse transpose of
        the projected E.
        """
        identity = np.eye(projected.order)
        if not others:
            return ProjectedModel(projected, identity, identity)
        mass = la.lu_factor(others[0])
        A, B, inverse = (la.lu_solve(mass, X) for X in (projected.A, projected.B, identity))
        return ProjectedModel(projected._replace(A=A, B=B), identity, inverse.T)
