"""Matrices that are valid as they stand, but may not be what their author meant."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from largegap.model.equations import Equations, row_sizes
from largegap.model.system import System, loss_factor_of
from largegap.solvers.interface import Array, Sparse

_ROWS_NAMED = 5


def ambiguities(system: System) -> list[str]:
    """Name both readings of each, and the way to choose one. Nothing is vouched for until then."""
    return [*_boundary_inputs(Equations.of(system)), *_hysteresis(loss_factor_of(system))]


def _hysteresis(loss: float) -> Iterator[str]:
    if loss:
        yield (
            f"The stiffness is complex, as in K (1 + {loss:.3g}i). As hysteretic damping that has "
            f"no causal form in time, and a damping ratio of {loss / 2:.3g} is meant: give the "
            "real K, and a viscous damping with that ratio at the modes that matter. Taken "
            "literally, as here, it is a circulatory force, which feeds half of the modes. If that "
            "is meant, give the matrices in their real form, [[Re, −Im], [Im, Re]]."
        )


def _boundary_inputs(model: Equations) -> Iterator[str]:
    A, E, B, names = model.A, model.E, model.B, ("A", "E")
    if model.second_order:
        half = model.size // 2
        A, E, B, names = A[half:, :half], E[half:, half:], B[half:], ("K", "M")
    if (rows := _driven_identity_rows(A, E, B)).size:
        listing = ", ".join(map(str, rows[:_ROWS_NAMED])) + (
            ", …" if len(rows) > _ROWS_NAMED else ""
        )
        yield (
            f"An input drives identity rows of both {names[0]} and {names[1]} ({listing}, counted "
            "from 0), which is ambiguous. If the input is a boundary value, as in a Dirichlet "
            f"condition, set those rows of {names[1]} to zero. Taken literally, as here, they are "
            "a lag with a time scale of 1 in front of the model. If that is meant, multiply those "
            "equations by 2."
        )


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
