"""PETSc's binary viewer: one matrix or vector, big-endian, with 32- or 64-bit indices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.variables import checked_sparse, require_size

_MATRIX, _VECTOR = 1211216, 1211214
MAGIC = tuple(kind.to_bytes(size) for kind in (_MATRIX, _VECTOR) for size in (4, 8))


def read_petsc(data: bytes) -> Any:
    index = np.dtype(">i4" if any(data[:4]) else ">i8")
    kind, rows = np.frombuffer(data, index, 2).tolist()
    columns, entries = (1, -1) if kind == _VECTOR else np.frombuffer(data, index, 4)[2:].tolist()
    dense, start = entries == -1, 2 if kind == _VECTOR else 4
    entries = rows * columns if dense else entries
    require_size("the matrix", (rows, columns), entries + rows * (not dense), room=len(data))
    indices = np.frombuffer(data, index, start + (0 if dense else rows + entries))[start:]
    rest = data[(start + len(indices)) * index.itemsize :]
    if any(rest.startswith(MAGIC, width * entries) for width in (8, 16)):
        raise FileError("the PETSc file holds several objects; write a file for each matrix")
    # A file of doubles that was cut in half would pass for single precision, so that is not read.
    if len(rest) not in (8 * entries, 16 * entries):
        raise ValueError("its size does not suit its header, for double precision")
    values = np.frombuffer(rest, ">f8").astype(float)
    values = values if len(values) == entries else values.view(complex)
    if dense:
        return values.reshape(rows, columns)
    starts = np.r_[0, indices[:rows].cumsum(dtype=np.int64)]
    if starts[-1] != entries:
        raise ValueError("the lengths of its rows do not add up")
    matrix = sp.csr_array((values, indices[rows:].astype(np.int64), starts), (rows, columns))
    return checked_sparse("the matrix", matrix)
