"""Operations on tall blocks that need no sum over the rows, and hence no communication.

Products are computed one band of consecutive rows at a time, which stays in the processor cache.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..interface import Array
from ..threads import cores, in_parallel

T = TypeVar("T")
Matrix: TypeAlias = Any  # A sparse array, or an ``Operator``.

# A block of this many bytes is worth the start of a thread.
_MIN_THREADED_BYTES = 8_000_000
# The default number of rows in a band.
_BAND_ROWS = 8192
# The number of columns to process at a time, where each is copied several times.
COLUMNS_PER_BATCH = 24
# Up to this many columns, SciPy's sparse product is faster one column at a time.
_FEW_COLUMNS = 3


def index_ranges(rows: int, height: int = _BAND_ROWS) -> Iterator[slice]:
    """Return consecutive slices of length ``height`` that together cover ``range(rows)``.

    They split a large array into pieces that fit in the processor cache, or go to separate threads.
    """
    return (slice(start, start + height) for start in range(0, rows, height))


def each_band(work: Callable[[slice], T], V: Array, height: int = _BAND_ROWS) -> list[T]:
    """Call ``work`` with the slice of each band of up to ``height`` rows of V; list the results.

    A band is a range of consecutive rows, few enough to stay in the processor cache during a
    product with the tall block V. A large V is processed on several threads. The bands and the
    order of the results do not depend on the number of threads, so neither does the rounding.
    """
    if V.nbytes < _MIN_THREADED_BYTES:
        return [work(band) for band in index_ranges(max(len(V), 1), height)]
    # A multiple of four equal bands gives two or four threads equal shares.
    count = 4 * math.ceil(len(V) / (4 * height))
    bands = list(index_ranges(len(V), math.ceil(len(V) / count)))
    bands_per_thread = math.ceil(len(bands) / cores())
    groups = [bands[group] for group in index_ranges(len(bands), bands_per_thread)]
    results = in_parallel(lambda group: [work(band) for band in group], groups)
    return list(chain.from_iterable(results))


def combine(V: Array, coefficients: Array, out: Array | None = None) -> Array:
    """Return ``V @ coefficients``, the linear combinations of the columns of a tall block V.

    The result goes in the first columns of ``out`` if that is given. It may be V itself, since a
    few rows are computed at a time, so a large basis can be transformed without a copy.
    """
    if out is None:
        out = np.empty((len(V), coefficients.shape[1]), V.dtype, order="F")
    result = out[:, : coefficients.shape[1]]

    def fill(rows: slice) -> None:
        """Compute some consecutive rows of ``V @ coefficients``, and store them in the result."""
        result[rows] = (coefficients.T @ V[rows].T).T

    each_band(fill, V)
    return result


def subtract(X: Array, V: Array, coefficients: Array) -> None:
    """Subtract ``V @ coefficients`` from X in place, without a temporary of the size of X.

    This is the update of Gram-Schmidt against a tall basis V.
    """

    def update(rows: slice) -> None:
        """Subtract ``V @ coefficients`` from X in some consecutive rows, which fit in the cache."""
        X[rows] -= (coefficients.T @ V[rows].T).T

    each_band(update, V)


def product(matrix: Matrix, X: Array) -> Array:
    """Return ``matrix @ X`` for a real matrix and a real or complex X.

    A complex X is viewed as a real block with twice the columns, since SciPy would otherwise make a
    complex copy of the matrix. A real X with only a few columns is multiplied one column at a time,
    which SciPy does faster.
    """
    if X.ndim == 2 and 1 < X.shape[1] <= _FEW_COLUMNS and not np.iscomplexobj(X):
        return stack_columns([matrix @ x[:, None] for x in X.T])
    rows = np.ascontiguousarray(X if X.ndim == 2 else X[:, None])
    return np.ascontiguousarray(matrix @ rows.view(float)).view(X.dtype).reshape(X.shape)


def real_parts(X: Array) -> Array:
    """Return ``[Re X, Im X]``, whose columns span X and its conjugate, or X itself if it is real.

    Solves at a complex shift extend a real basis in this way. The columns are not normalized.
    """
    return stack_columns([X.real, X.imag]) if np.iscomplexobj(X) else X


def stack_columns(blocks: Sequence[Array]) -> Array:
    """Return the blocks stacked horizontally in column-major order.

    For tall blocks that is far faster than ``np.hstack``.
    """
    columns = sum(block.shape[1] for block in blocks)
    out = np.empty((len(blocks[0]), columns), np.result_type(*blocks), order="F")
    return np.concatenate(blocks, axis=1, out=out)
