"""Put each equation in the row of the state that it is for.

The answer does not need this. Sparse factorizations do, to keep their fill low, and so does the
reading of Dirichlet rows.
"""

import numpy as np
import scipy.sparse as sp

from largegap.dense.scaling import sinkhorn
from largegap.model.algebra import row_sizes, scaled
from largegap.model.entries.equations import Equations
from largegap.model.entries.scaling import equilibrium
from largegap.solvers.interface import Array, Sparse

# At a shift this far above the typical rate, the mass of a state outweighs its couplings.
_HIGH = 1e3
# Each round matches a fixed share of what is left.
_ROUNDS = 40
# An order that fills this share of the diagonal is kept, unless a new one leaves at most this share
# of the entries that have no mirror image.
_GAIN = 0.5


def aligned(model: Equations) -> Equations:
    empty = (model.A.diagonal() == 0) & (model.E.diagonal() == 0)
    if model.J.shape[0] or not empty.any():
        return model
    pattern = (model.A != 0) + (model.E != 0)
    if not (pattern @ empty)[empty].any():  # A saddle point, in order.
        return model
    rows, columns, rate = equilibrium(model.A, model.E)
    size = scaled(abs(model.A) + _HIGH * rate * abs(model.E), rows, columns)
    weights = sp.csr_array(scaled(size, *sinkhorn(size)))
    order = np.full(model.size, -1)
    dynamic = 1.0 * (row_sizes(model.E) > 0), 1.0 * (row_sizes(model.E.T) > 0)
    _match(order, sp.csr_array(scaled(weights, *dynamic)))
    _match(order, weights)
    # A constraint and its multiplier meet only once the states between them are eliminated.
    left, right = _unmatched(order)
    done = np.flatnonzero(order >= 0)
    through = sp.coo_array(weights[left][:, done] @ weights[order[done]][:, right])
    _match(order, sp.csr_array((through.data, (left[through.row], right[through.col])), size.shape))
    left, right = _unmatched(order)
    order[right] = left
    if empty.mean() < _GAIN and _unmirrored(pattern[order]) >= _GAIN * _unmirrored(pattern):
        return model
    return model.select(order, np.arange(model.size))


def _unmatched(order: Array) -> tuple[Array, Array]:
    return np.setdiff1d(np.arange(len(order)), order), np.flatnonzero(order < 0)


def _match(order: Array, weights: Sparse) -> None:
    """Give free columns a row in ``order``: each entry that is the heaviest in both."""
    entries = sp.coo_array(weights)
    ties = np.random.default_rng(0).random(entries.nnz)
    ranked = np.lexsort((ties, -entries.data))[: np.count_nonzero(entries.data)]
    rows, columns = entries.row[ranked], entries.col[ranked]
    for _ in range(_ROUNDS):
        free = (order[columns] < 0) & ~np.isin(rows, order)
        rows, columns = rows[free], columns[free]
        across, down = (np.unique(ends, return_index=True)[1] for ends in (rows, columns))
        best = np.intersect1d(across, down)
        if not best.size:
            return
        order[columns[best]] = rows[best]


def _unmirrored(pattern: Sparse) -> int:
    return int((pattern != pattern.T).nnz + np.count_nonzero(~pattern.diagonal()))
