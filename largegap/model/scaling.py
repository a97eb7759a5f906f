"""Scale the states and equations, so that the units of a model do not matter."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from largegap.errors import ModelError
from largegap.solvers.interface import Array, Sparse, compact

_SINKHORN_SWEEPS, _RATE_ROUNDS = 25, 6
# An operator is sampled with this many random vectors, for at most this many sweeps.
_SAMPLES, _BALANCING_SWEEPS = 6, 30
# Rows and columns within the first ratio count as balanced; past the second, they must be.
_IMBALANCE, _LOPSIDED = 6.0, 30.0
# Beside an operator with eigenvalues up to 1: the weight of the ports, and of a negligible row.
_PORTS, _NEGLIGIBLE = 0.1, 1e-4
# An entry below this share of the geometric mean of its two diagonal ones may be rounding error.
_SUBSTANTIAL = 1e-4
# Weights within this many natural logarithms of 1 can be squared and multiplied with no overflow.
_WIDEST = 250.0


def scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    if (rows == 1).all() and (columns == 1).all():
        return matrix
    return compact(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


def is_balanced(matrix: Sparse) -> bool:
    size = abs(matrix)
    rows, columns = size.sum(axis=1), size.sum(axis=0)
    return not ((rows > _LOPSIDED * columns) | (columns > _LOPSIDED * rows)).any()


def powers_of_two(values: Array) -> Array:
    """Round scales, so that applying them makes no rounding error."""
    return np.asarray(np.exp2(np.round(np.log2(values))))


def sinkhorn(size: Sparse, columns: Array | None = None) -> tuple[Array, Array]:
    """Return scales that bring the row and column sums of a nonnegative matrix near 1."""
    columns = np.ones(size.shape[1]) if columns is None else columns
    for _ in range(_SINKHORN_SWEEPS):
        rows = _reciprocal(size @ columns)
        columns = _reciprocal(size.T @ rows)
    return rows, columns


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)


def equilibrium(A: Sparse, E: Sparse) -> tuple[Array, Array, float]:
    """Return scales for ``|A| + rate |E|``, and the rate at which the two weigh about alike."""
    A, E = abs(A), abs(E)
    for axis, missing in enumerate(("a state appears in", "an equation has an entry in")):
        if not (A + E).sum(axis=axis).all():
            raise ModelError(f"the pencil is singular: {missing} neither A nor E")
    if not E.count_nonzero():
        raise ModelError("the model has no dynamics: E is zero")
    rows = columns = np.ones(A.shape[0])
    rate = 1.0
    for _ in range(_RATE_ROUNDS):
        if (rates := row_rates(A, E, columns)).size:
            rate = float(np.exp(np.median(np.log(rates))))
        rows, columns = sinkhorn(A + rate * E, columns)
    return powers_of_two(rows), powers_of_two(columns), rate


def row_rates(A: Sparse, E: Sparse, columns: Array) -> Array:
    """Return the size of A over that of E, in each equation that has both."""
    forces, masses = abs(A) @ columns, abs(E) @ columns
    both = (forces > 0) & (masses > 0)
    return np.asarray(forces[both] / masses[both])


def balancing_scales(
    step: Callable[[Array, bool], Array], n: int, ports: Sequence[tuple[Array, Array]] = ()
) -> Array:
    """Return the units of the states in which an operator's rows are as large as its columns.

    This is Osborne's iteration on random samples, since ``step(X, transpose)`` is known only by its
    products. The operator is dense, so a few sweeps reach across the whole model. Each pair in
    ``ports`` tells how strongly the states are driven and are seen. It closes a loop around the
    operator, which keeps G from becoming a small difference of large numbers.
    """
    samples = np.random.default_rng(0).standard_normal((n, _SAMPLES)) / np.sqrt(_SAMPLES)
    ports = [(driven / loop, seen) for driven, seen in ports if (loop := driven @ seen)]
    scale, floor = np.ones(n), _NEGLIGIBLE / np.sqrt(n)
    for _ in range(_BALANCING_SWEEPS):
        rows = np.linalg.norm(step(samples * scale[:, None], False), axis=1) / scale
        columns = np.linalg.norm(step(samples / scale[:, None], True), axis=1) * scale
        for driven, seen in ports:
            into, out = driven / scale, seen * scale
            even = np.sqrt(np.linalg.norm(out) / np.linalg.norm(into))
            rows = np.hypot(rows, _PORTS * into * even)
            columns = np.hypot(columns, _PORTS * out / even)
        ratio = (rows + floor) / (columns + floor)
        if max(ratio.max(), 1 / ratio.min()) < _IMBALANCE:
            break
        scale *= ratio ** (1 / 3)  # All states move at once, so a full step would overshoot.
    return powers_of_two(scale)


def symmetric_units(A: Sparse, E: Sparse) -> Array | None:
    """Return the units of the states that undo a convection, as a column, if there is one."""
    weights, masses = symmetrizing(E, A), abs(E.diagonal())
    if weights.max() < _LOPSIDED * weights.min() or not masses.any():
        return None
    units = (weights * np.where(masses > 0, masses, masses.max())) ** -0.5
    return powers_of_two(units / np.sqrt(units.min()) / np.sqrt(units.max()))[:, None]


def symmetrizing(*matrices: Sparse) -> Array:
    """Return positive row scales that make mirrored entries equal in size, along a spanning tree.

    The first matrix that couples two unknowns both ways decides. For ``M⁻¹ K`` with a lumped M the
    scales are the masses. They are all 1 if they would overflow.
    """
    n = matrices[0].shape[0]
    ratios = sp.csr_array((n, n))
    for matrix in matrices:
        size, roots = sp.csr_array(abs(matrix)), np.sqrt(abs(matrix.diagonal()))
        pairs = sp.coo_array(size.sqrt().multiply(size.T.sqrt()))
        strong = (pairs.data > _SUBSTANTIAL * roots[pairs.row] * roots[pairs.col]) & (
            pairs.row != pairs.col
        )
        if strong.any():
            rows, columns = pairs.row[strong], pairs.col[strong]
            own = sp.csr_array((size[rows, columns] / size[columns, rows], (rows, columns)), (n, n))
            ratios = ratios + (own - own.multiply(ratios != 0))
    if (ratios.data == 1).all():
        return np.ones(n)
    # An extra vertex joins the components, so that one tree spans them all.
    tops = np.unique(connected_components(ratios)[1], return_index=True)[1]
    hub = sp.csr_array((np.ones(len(tops)), (0 * tops, tops)), (1, n))
    parents = breadth_first_order(sp.block_array([[ratios, hub.T], [hub, None]]), n)[1]
    scale, inner = np.ones(n + 1), np.flatnonzero(parents[:n] < n)
    scale[inner], parents[n] = ratios[parents[inner], inner], n
    with np.errstate(all="ignore"):
        while (parents < n).any():  # Multiply along each path, in strides that double.
            scale, parents = scale * scale[parents], parents[parents]
        return scale[:n] if (abs(np.log(scale)) < _WIDEST).all() else np.ones(n)
