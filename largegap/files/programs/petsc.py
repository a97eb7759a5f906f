"""PETSc's binary viewer: matrices and vectors, big-endian, with 32- or 64-bit indices."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.variables import Variables, checked_sparse, constant, require_size

_MATRIX, _VECTOR = 1211216, 1211214
MAGIC = tuple(kind.to_bytes(size) for kind in (_MATRIX, _VECTOR) for size in (4, 8))
# A file does not say which. One of doubles that was cut in half would pass for real single
# precision, so that is not read.
_SCALARS = np.dtype(">f8"), np.dtype(">c16")
# An imaginary part is plausible within this factor of the largest real part.
_PLAUSIBLE = 1e4


class Header(NamedTuple):
    """An object's shape and count of entries, and where its indices and values begin."""

    integer: np.dtype[Any]
    shape: tuple[int, int]
    entries: int
    indices_at: int
    values_at: int

    @classmethod
    def of(cls, head: bytes | memoryview) -> "Header":
        if not bytes(head[:8]).startswith(MAGIC):
            raise ValueError("an object is neither a matrix nor a vector")
        index = np.dtype(">i4" if any(head[:4]) else ">i8")
        kind, rows = np.frombuffer(head, index, 2).tolist()
        columns, entries = (
            (1, -1) if kind == _VECTOR else np.frombuffer(head, index, 4)[2:].tolist()
        )
        start = index.itemsize * (2 if kind == _VECTOR else 4)
        if entries == -1:
            return cls(index, (rows, columns), rows * columns, start, start)
        return cls(
            index, (rows, columns), entries, start, start + index.itemsize * (rows + entries)
        )

    def end(self, scalar: np.dtype[Any]) -> int:
        return self.values_at + self.entries * scalar.itemsize


def holds_several(head: bytes, size: int) -> bool:
    with suppress(ValueError):
        ends = [Header.of(head).end(scalar) for scalar in _SCALARS]
        return size > ends[0] and size not in ends
    return False


def read_petsc(data: bytes) -> Variables:
    """A single object has the empty name. Several are numbered, unless their shapes tell."""
    for scalar in _SCALARS:
        with suppress(ValueError):
            parts = _objects(memoryview(data), scalar)
            break
    else:
        raise ValueError("its size does not suit its headers, for double precision")
    objects = [_matrix(header, part, scalar) for header, part in parts]
    names = [f"object{j + 1}" for j in range(len(objects))] if objects[1:] else [""]
    if len(objects) == 3 and all(header.shape[1] == 1 for header, _ in parts[1:]):
        objects[2] = objects[2].T  # Vectors, in the order B and C.
    if len(objects) in (3, 4):
        (n, _), (_, m), (p, _) = (shapes := [X.shape for X in objects])[:3]
        if shapes == [(n, n), (n, m), (p, n), (p, m)][: len(shapes)] and max(m, p) < n:
            names = list("ABCD")
    return dict(zip(names, map(constant, objects), strict=False))


def _objects(data: memoryview, scalar: np.dtype[Any]) -> list[tuple[Header, memoryview]]:
    parts = []
    while data:
        header = Header.of(data)
        if min(*header.shape, header.entries) < 0 or header.end(scalar) > len(data):
            raise ValueError("an object is cut short")
        parts.append((header, data))
        data = data[header.end(scalar) :]
    return parts


def _matrix(header: Header, data: memoryview, scalar: np.dtype[Any]) -> Any:
    require_size("the matrix", header.shape, header.entries)
    values = np.frombuffer(data, scalar, header.entries, header.values_at)
    values = values.astype(scalar.newbyteorder("="))
    if header.indices_at == header.values_at:
        return values.reshape(header.shape)
    indices = np.frombuffer(data[header.indices_at : header.values_at], header.integer)
    lengths, columns = np.split(indices.astype(np.int64), [header.shape[0]])
    if lengths.sum() != header.entries:
        raise FileError("the lengths of its rows do not add up: it is truncated or damaged")
    matrix = sp.csr_array((values, columns, np.r_[0, lengths.cumsum()]), header.shape)
    return checked_sparse("the matrix", matrix)


def may_be_single(matrices: Iterable[Any]) -> bool:
    """Tell whether real doubles could all be complex singles, which are just as long.

    The second half of a double, read as a single, has any size from 1e-38 to 1e38. It is zero only
    for a round number, whose first half then ends in zeros too.
    """
    signs = []
    for matrix in matrices:
        values = np.ravel(matrix.data if sp.issparse(matrix) else matrix)
        real, imaginary = abs(values.astype(">f8").view(">f4").reshape(-1, 2).T)
        largest, imaginary = float(real.max(initial=0)), imaginary[imaginary != 0]
        if not ((imaginary < _PLAUSIBLE * largest) & (imaginary > largest / _PLAUSIBLE)).all():
            return False
        sizes = abs(values[values != 0].astype(float))
        signs.append(
            imaginary.size or (sizes > 1e31).any() or (values.view(np.int64) >> 32 & 1).any()
        )
    return any(signs)
