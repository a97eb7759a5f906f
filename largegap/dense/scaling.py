"""Scales that even out the entries of a matrix."""

from typing import Any

import numpy as np

from largegap.solvers.interface import Array

_SWEEPS = 25


def powers_of_two(values: Array) -> Array:
    """Round scales, so that applying them makes no rounding error."""
    return np.asarray(np.exp2(np.round(np.log2(values))))


def reciprocal(values: Array) -> Array:
    """Return one over each size, or 1 for a size of 0."""
    return 1 / np.where(values > 0, values, 1.0)


def sinkhorn(size: Any, columns: Array | None = None) -> tuple[Array, Array]:
    """Return scales that bring the row and column sums of a nonnegative matrix near 1."""
    columns = np.ones(size.shape[1]) if columns is None else columns
    for _ in range(_SWEEPS):
        rows = reciprocal(size @ columns)
        columns = reciprocal(size.T @ rows)
    return rows, columns
