"""Copy a user's matrix as float64, or say what is wrong with it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError
from largegap.solvers.interface import Array

# The most entries of any one matrix: 8 GB.
MOST_ENTRIES = 1_000_000_000


def real_matrix(name: str, value: Any) -> Any:
    """Return a float64 copy with two dimensions, CSC if sparse, or say what is wrong with it."""
    sparse = sp.issparse(value)
    try:
        matrix = value if sparse else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ModelError(f"{name} is not a matrix: its rows differ in length") from error
    if matrix.dtype.kind not in "biufc":
        raise ModelError(f"{name} must be a matrix of numbers, not {type(value).__name__}")
    if matrix.ndim > 2:
        raise ModelError(f"{name} must be a matrix, but has {matrix.ndim} dimensions")
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, -1)
    if sparse:
        matrix = sp.csc_array(matrix.astype(np.result_type(matrix.dtype, float)), copy=True)
        matrix.sum_duplicates()
    values: Any = matrix.data if sparse else matrix
    if not np.isfinite(values).all():
        raise ModelError(f"{name} contains NaN or infinity")
    if np.iscomplexobj(values) and values.imag.any():
        raise ModelError(f"{name} is complex-valued; only real models are supported")
    return matrix.real.astype(float, copy=not sparse or np.iscomplexobj(values))


def square_matrix(name: str, value: Any, size: int | None = None) -> Any:
    matrix = real_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"{name} must be square and not empty, but is {dimensions(matrix)}")
    if size is not None and matrix.shape[0] != size:
        raise ModelError(f"{name} must be {size} x {size}, but is {dimensions(matrix)}")
    return matrix


def port_matrix(name: str, value: Any, n: int, axis: int) -> Array:
    """Return B (``axis=0``) or C (``axis=1``) as a dense array with n entries along that axis."""
    matrix = real_matrix(name, value)
    if matrix.shape[axis] == 1 and matrix.shape[1 - axis] == n != 1:
        matrix = matrix.T
    if matrix.shape[axis] != n or 0 in matrix.shape:
        along = ("rows", "columns")[axis]
        raise ModelError(f"{name} must have {n} {along}, one a state, but is {dimensions(matrix)}")
    if matrix.shape[0] * matrix.shape[1] > MOST_ENTRIES:
        raise ModelError(
            f"{name} is {dimensions(matrix)}, past the limit of {MOST_ENTRIES:,} entries"
        )
    return np.ascontiguousarray(dense(matrix))


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def feedthrough_matrix(value: Any, shape: tuple[int, int]) -> Array:
    if value is None:
        return np.zeros(shape)
    D = real_matrix("D", value)
    if D.shape == (1, 1) and D[0, 0] == 0:
        return np.zeros(shape)
    if 1 in shape and D.shape == shape[::-1]:
        D = D.T
    if D.shape != shape:
        raise ModelError(
            f"D must be {shape[0]} x {shape[1]}, outputs by inputs, but is {dimensions(D)}"
        )
    return dense(D)


def dimensions(matrix: Any) -> str:
    return " x ".join(map(str, matrix.shape))
