"""Matrix Market files.

The numbers are read by ``numpy.loadtxt``: SciPy's reader takes ``1,5`` and ``1.0D+3`` for 1, and
doubles a symmetric matrix that lists both triangles.
"""

import io
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.variables import require_size
from largegap.solvers.interface import Array, Sparse

BANNER = "%%matrixmarket"
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# Fortran exponents, and decimal commas: a comma can mean nothing else here.
_SPELLING = str.maketrans("dD,−", "ee.-")


def read_matrix_market(text: str) -> Any:
    lines = io.StringIO(text.lstrip(), newline=None)
    banner = lines.readline().lower().split()
    if len(banner) != 5 or banner[2] not in ("coordinate", "array") or banner[4] not in _MIRROR:
        raise FileError(f"the Matrix Market banner is not understood: {' '.join(banner)[:80]}")
    layout, field, mirror = banner[2], banner[3], _MIRROR[banner[4]]
    sizes = next((line for line in lines if line.strip() and line.lstrip()[0] != "%"), "")
    rows, columns, *declared = map(int, sizes.split())
    if len(declared) != (layout == "coordinate") or (mirror and rows != columns):
        raise FileError(f"the size line does not suit the banner: {sizes.strip()}")
    count = declared[0] if declared else rows * (rows + mirror) // 2 if mirror else rows * columns
    body = lines.read().translate(_SPELLING)
    require_size("the matrix", (rows, columns), count, room=(len(body) + 1) // 2)
    width = 2 * len(declared) + {"pattern": 0, "complex": 2}.get(field, 1)
    table = (
        np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
        if body.strip()
        else np.empty((0, width))
    )
    if table.size != count * width or (declared and table.shape[1] != width):
        raise FileError(
            f"the header promises {count:,} entries, and the file holds {table.size / width:,.0f}: "
            "it is truncated or damaged"
        )
    table = table.reshape(-1, width)
    values = table[:, -1] if field != "pattern" else np.ones(count)
    if field == "complex":
        values = table[:, -2] + 1j * values
    if declared:
        matrix = _from_coordinates(table[:, :2], values, (rows, columns))
    elif mirror:
        matrix = np.zeros((rows, rows), values.dtype)
        matrix.T[np.triu_indices(rows, int(mirror < 0))] = values
    else:
        matrix = values.reshape(columns, rows).T
    return _mirrored(matrix, banner[4]) if mirror else matrix


def _from_coordinates(places: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    if not ((places >= 1) & (places <= shape) & (places == np.round(places))).all():
        raise FileError(f"an index is outside the {shape[0]} x {shape[1]} matrix, counted from 1")
    return sp.csc_array((values, tuple(places.T.astype(np.int64) - 1)), shape)


def _mirrored(matrix: Any, symmetry: str) -> Any:
    off_diagonal = sp.csc_array(matrix) - sp.diags_array(matrix.diagonal())
    if (off_diagonal != 0).multiply(off_diagonal.T != 0).nnz:
        raise FileError("the matrix is marked symmetric, yet lists both triangles; mark it general")
    return (
        matrix
        + _MIRROR[symmetry] * (off_diagonal.conj() if symmetry == "hermitian" else off_diagonal).T
    )
