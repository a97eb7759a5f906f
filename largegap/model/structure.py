"""Bring a model with a singular E into the form that the algorithms take.

In that form the multipliers of a saddle-point pencil have become rows of J, and every other
algebraic equation is a zero row of E.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from largegap.errors import ModelError
from largegap.model.system import System
from largegap.solvers.constraints import independent_rows
from largegap.solvers.interface import Array, Sparse

# Entries that agree to this relative accuracy are equal but for the rounding of assembly.
_ROUNDING = 1e-12
# A diagonal entry this much above the rest of its row is a penalty that pins the state to zero.
_PENALTY = 1e8


@dataclass(frozen=True)
class Structure:
    """An equivalent model with sparse A, E and J. The system's states are ``states @ x``."""

    A: Sparse
    B: Array
    C: Array
    E: Sparse
    J: Sparse
    states: Sparse

    @property
    def algebraic(self) -> Array:
        return _row_sizes(self.E) == 0

    @property
    def second_order(self) -> bool:
        """Whether the states are ``[q; q']``, as ``System.second_order`` makes them."""
        half, odd = divmod(self.A.shape[0], 2)
        if odd or self.J.shape[0] or self.B[:half].any() or self.A.diagonal()[:half].any():
            return False
        positions, velocities = (sp.eye_array(half, 2 * half, k=k) for k in (0, half))
        kinematic = not (self.E[:half] != positions).nnz and not (self.A[:half] != velocities).nnz
        massive = (self.E.diagonal() > 0).all() and not self.E[half:, :half].count_nonzero()
        return bool(kinematic and massive)


def recognize(system: System) -> Structure:
    n = system.order
    identity = sp.eye_array(n, format="csc")
    model = Structure(
        sp.csc_array(system.A),
        system.B,
        system.C,
        identity if system.E is None else sp.csc_array(system.E),
        sp.csr_array((0, n) if system.J is None else system.J),
        identity,
    )
    model = _without_penalties(model)
    if system.E is not None:
        model = _without_multipliers(_aligned(_grounded(_without_boundary_rows(model))))
    model = replace(model, J=independent_rows(model.J))
    if model.J.shape[0] >= np.count_nonzero(~model.algebraic):
        raise ModelError("the model has no dynamics: E is zero, or J leaves no state free")
    return model


def _row_sizes(matrix: Sparse) -> Array:
    return np.asarray(abs(matrix) @ np.ones(matrix.shape[1]))


def _keep(model: Structure, rows: Array, columns: Array) -> Structure:
    return Structure(
        sp.csc_array(model.A[rows][:, columns]),
        model.B[rows],
        model.C[:, columns],
        sp.csc_array(model.E[rows][:, columns]),
        model.J[:, columns],
        model.states[:, columns],
    )


def _without(model: Structure, states: Array) -> Structure:
    kept = np.flatnonzero(~states)
    return _keep(model, kept, kept) if states.any() else model


def _without_penalties(model: Structure) -> Structure:
    """Drop states pinned by a penalty, whose poles would swamp the others in rounding error."""
    diagonal = abs(model.A.diagonal())
    if not diagonal.max() > _PENALTY * diagonal.min():
        return model
    coupling = _row_sizes(model.A - sp.diags_array(model.A.diagonal()))
    pinned = (diagonal > _PENALTY * coupling) & (coupling > 0) & ~model.B.any(axis=1)
    pinned &= model.A.diagonal() * model.E.diagonal() < 0
    pinned &= diagonal > _PENALTY * np.median(diagonal)
    return _without(model, pinned)


def _without_boundary_rows(model: Structure) -> Structure:
    """Drop the states that a Dirichlet row holds at zero.

    Such a row has only a diagonal entry in A, no input, and in E nothing or the same entry. Left
    in, the latter would pass for a hidden pole at ±1.
    """
    a, e = abs(model.A.diagonal()), abs(model.E.diagonal())
    alone = (_row_sizes(model.A) == a) & (_row_sizes(model.E) == e) & ~model.B.any(axis=1)
    pinned = alone & (a > 0) & ((e == 0) | (e == a)) & (_row_sizes(model.J.T) == 0)
    return _without(model, pinned)


def _grounded(model: Structure) -> Structure:
    """Turn each group of floating capacitors, whose rows of E sum to zero, into a zero row."""
    E, n = model.E, model.E.shape[0]
    ones, sizes = np.ones(n), _row_sizes(E)
    floating = (sizes > 0) & (np.maximum(abs(E @ ones), abs(ones @ E)) <= _ROUNDING * sizes)
    if not floating.any():
        return model
    _, group = connected_components(E != 0, directed=False)
    members = np.flatnonzero(~np.isin(group, group[~floating]))
    _, first, label = np.unique(group[members], return_index=True, return_inverse=True)
    leaders = members[first]
    # The leader carries the common potential of its group, and the others their differences.
    T = sp.csc_array((np.ones(len(members)), (members, leaders[label])), shape=(n, n))
    followers = sp.diags_array((~np.isin(np.arange(n), leaders)).astype(float))
    T = sp.csc_array(T + followers)
    A, E = sp.csc_array(T.T @ model.A @ T), sp.csc_array(followers @ E @ followers)
    return Structure(A, T.T @ model.B, model.C @ T, E, model.J @ T, model.states @ T)


def _aligned(model: Structure) -> Structure:
    """Reorder the equations so that the zero rows of E face its zero columns."""
    rows, columns = model.algebraic, _row_sizes(model.E.T) == 0
    if rows.sum() != columns.sum() or (rows == columns).all() or model.J.shape[0]:
        return model
    order = np.empty(len(rows), dtype=int)
    order[columns], order[~columns] = np.flatnonzero(rows), np.flatnonzero(~rows)
    return _keep(model, order, np.arange(len(rows)))


def _without_multipliers(model: Structure) -> Structure:
    """Move the constraint of a saddle-point pencil into J."""
    algebraic = model.algebraic & (_row_sizes(model.E.T) == 0)
    size = abs(model.A)
    multipliers = algebraic & (size @ algebraic == 0) & (algebraic @ size == 0)
    if not multipliers.any():
        return model
    states, extra = np.flatnonzero(~multipliers), np.flatnonzero(multipliers)
    J, gradient = sp.csr_array(model.A[extra][:, states]), model.A[states][:, extra].T
    if not (_row_sizes(J) + _row_sizes(gradient)).all():
        raise ModelError("the pencil is singular: a state appears in neither A nor E")
    if not _parallel_rows(J, gradient):
        raise ModelError(
            "E is singular, and the constraint is not the transpose of the force that holds it: "
            "the index is 3 or more, or the saddle point is unsymmetric. Supported are index 1 "
            "and the saddle-point form [[A, Jᵀ], [J, 0]]"
        )
    if model.B[extra].any() or model.C[:, extra].any():
        raise ModelError(
            "E is singular, and B drives the constraint or C reads its multiplier (the pressure). "
            "In a saddle-point model both must be zero there"
        )
    model = _keep(model, states, states)
    return replace(model, J=sp.vstack([model.J, J], format="csr"))


def _parallel_rows(one: Sparse, other: Sparse) -> bool:
    squares = other.multiply(other).sum(axis=1)
    if not (squares.all() and _row_sizes(one).all()):
        return False
    factor = one.multiply(other).sum(axis=1) / squares
    miss = _row_sizes(one - sp.diags_array(factor) @ other)
    return bool((miss <= _ROUNDING * _row_sizes(one)).all())
