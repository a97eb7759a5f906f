"""Matrices that are valid as they stand, but may not be what their author meant."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from largegap.model.algebra import row_sizes
from largegap.model.entries.equations import Equations
from largegap.model.system import System, loss_factor_of
from largegap.shortfall import Note, Shortfall
from largegap.solvers.interface import Array, Sparse

_ROWS_NAMED = 5


def found_in(system: System) -> list[Note]:
    notes = list(_boundary_inputs(Equations.of(system)))
    if loss := loss_factor_of(system):
        notes.append(Shortfall.COMPLEX_STIFFNESS.note(loss=loss, ratio=loss / 2))
    return notes


def _boundary_inputs(model: Equations) -> Iterator[Note]:
    A, E, B, stiffness, mass = model.A, model.E, model.B, "A", "E"
    if model.second_order:
        half = model.size // 2
        A, E, B, stiffness, mass = A[half:, :half], E[half:, half:], B[half:], "K", "M"
    if (rows := _driven_identity_rows(A, E, B)).size:
        listing = ", ".join(map(str, rows[:_ROWS_NAMED]))
        if len(rows) > _ROWS_NAMED:
            listing += ", …"
        yield Shortfall.BOUNDARY_INPUT.note(stiffness=stiffness, mass=mass, rows=listing)


def _driven_identity_rows(A: Sparse, E: Sparse, B: Array) -> Array:
    """Return them if their states are nodes of a mesh. A lag that merely has the rate 1 is not."""
    loaded = np.flatnonzero(B.any(axis=1))
    a, e = (sp.csr_array(abs(matrix[loaded])) for matrix in (A, E))
    identity = (row_sizes(a) == 1) & (row_sizes(e) == 1) & (row_sizes(a.multiply(e)) == 1)
    rows = loaded[identity]
    if not rows.size:
        return rows
    nodes = np.zeros(len(B))
    nodes[a[identity].argmax(axis=1)] = 1
    others = np.ones(len(B), bool)
    others[rows] = False
    if (abs(E) @ nodes)[others].any():  # Their neighbours still share mass with them.
        return rows
    # With a lumped mass: they complete a stencil, whose entries add up to about zero.
    pulls = A @ nodes
    beside = others & (pulls != 0) & (row_sizes((A != 0).multiply(A.T != 0)) > 1)
    sums = A @ np.ones(len(B))
    return rows if np.linalg.norm(sums[beside]) < np.linalg.norm(pulls[beside]) / 2 else rows[:0]
