"""Matrices that are valid as they stand, but may not be what their author meant."""

from collections.abc import Iterator

import numpy as np

from largegap.model.algebra import row_sizes
from largegap.model.entries.equations import Equations
from largegap.model.system import System, loss_factor_of
from largegap.shortfall import Note, Shortfall
from largegap.solvers.interface import Array, Sparse
from largegap.solvers.tall.space import Space

_ROWS_NAMED = 5


def found_in(system: System) -> list[Note]:
    model = Equations.of(system)
    A, E, B, names = model.A, model.E, model.B, "AE"
    if model.second_order:
        half = model.size // 2
        A, E, B, names = A[half:, :half], E[half:, half:], B[half:], "KM"
    notes = list(boundary_inputs(A, E, B, Space(len(B)), names=names))
    if loss := loss_factor_of(system):
        notes.append(Shortfall.COMPLEX_STIFFNESS.note(loss=loss, ratio=loss / 2))
    return notes


def boundary_inputs(
    A: Sparse, E: Sparse, B: Array, space: Space, first: int = 0, names: str = "AE"
) -> Iterator[Note]:
    """A and E may be strips, which begin at the row ``first``."""
    own = first + np.flatnonzero(_driven_identity_rows(A, E, B, space))[: _ROWS_NAMED + 1]
    if rows := space.total(own.tolist()):
        listing = ", ".join(map(str, rows[:_ROWS_NAMED]))
        if len(rows) > _ROWS_NAMED:
            listing += ", …"
        yield Shortfall.BOUNDARY_INPUT.note(stiffness=names[0], mass=names[1], rows=listing)


def _driven_identity_rows(A: Sparse, E: Sparse, B: Array, space: Space) -> Array:
    """Mark them if their states are nodes of a mesh. A lag that merely has the rate 1 is not."""
    rows = np.asarray(B.any(axis=1) & (row_sizes(A) == 1))
    if space.any(rows):
        rows &= (row_sizes(E) == 1) & (row_sizes(A.multiply(E)) == 1)
    if not space.any(rows):
        return rows
    nodes, others = abs(A.T) @ (1.0 * rows), ~rows
    if space.any((abs(E) @ nodes)[others]):  # Their neighbours still share mass with them.
        return rows
    # With a lumped mass: they complete a stencil, whose entries add up to about zero.
    pulls = A @ nodes
    beside = others & (pulls != 0) & (row_sizes((A != 0).multiply(A.T != 0)) > 1)
    sums = A @ np.ones(len(B))
    return np.asarray(rows & (space.norm(sums[beside]) < space.norm(pulls[beside]) / 2))
