"""NumPy's ``.npy`` and ``.npz``. Nothing is ever unpickled.

Inside an ``.npz``, a sparse A is the arrays ``A_data``, ``A_indices``, ``A_indptr``, ``A_shape``
and ``A_format``. Without the prefix, those are what ``scipy.sparse.save_npz`` writes.
"""

import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from largegap.errors import FileError
from largegap.files.sources import Source
from largegap.files.variables import (
    MOST_COMPRESSION,
    NoMatrix,
    Variables,
    checked_sparse,
    require_size,
)
from largegap.solvers.interface import Array, Sparse


def read_npy(name: str, file: IO[bytes], size: int) -> Array:
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        kind = FileError if b"scipy.sparse" in file.read(4096) else NoMatrix
        raise kind(
            f"{name} is a pickled object, and pickles are never opened. Save a sparse matrix with "
            "scipy.sparse.save_npz, or the whole model with largegap.save"
        )
    require_size(name, shape, room=size // max(dtype.itemsize, 1))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(source: Source) -> Variables:
    """Return the variables. The matrix of a ``save_npz`` file has the empty name."""
    with source.open() as whole, zipfile.ZipFile(whole) as archive:
        for member in archive.infolist():
            archive.open(member).close()  # A damaged name would otherwise drop a matrix unseen.
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    variables: Variables = {name: partial(_member, source, name) for name in names}
    for name in names:
        prefix = name.removesuffix("data")
        if (not prefix or prefix.endswith("_")) and f"{prefix}shape" in names:
            variables[prefix[:-1]] = partial(_sparse, dict(variables), prefix)
    return variables


def _member(source: Source, name: str) -> Array:
    with source.open() as whole, zipfile.ZipFile(whole) as archive:
        info = archive.getinfo(f"{name}.npy")
        size = min(info.file_size, MOST_COMPRESSION * source.size)
        with archive.open(info) as file:
            array = read_npy(name, file, size)
            file.read(1)  # The checksum is tested on reaching the end.
            return array


def _sparse(variables: Variables, prefix: str) -> Sparse:
    def part(name: str) -> Any:
        if prefix + name not in variables:
            raise FileError(f"a sparse matrix lacks its array {prefix}{name}")
        return variables[prefix + name]()

    name, kind, data = prefix[:-1] or "the matrix", part("format").astype(str).item(), part("data")
    shape = tuple(part("shape").tolist())
    require_size(name, shape, data.size)
    if kind == "dia":
        return sp.csc_array(sp.dia_array((data, part("offsets")), shape))
    if kind == "coo":
        places = part("coords") if f"{prefix}coords" in variables else (part("row"), part("col"))
        return sp.csc_array(sp.coo_array((data, tuple(places)), shape))
    build = {"csc": sp.csc_array, "csr": sp.csr_array, "bsr": sp.bsr_array}[kind]
    return checked_sparse(name, build((data, part("indices"), part("indptr")), shape))


def write_npz(file: IO[bytes], matrices: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    for name, matrix in matrices.items():
        if sp.issparse(matrix):
            parts = ("data", "indices", "indptr", "shape", "format")
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in parts}
        else:
            arrays[name] = matrix
    np.savez_compressed(file, **arrays)
