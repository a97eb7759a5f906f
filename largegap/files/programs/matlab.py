"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.programs import matlab_layout
from largegap.files.programs.matlab_objects import read_objects
from largegap.files.programs.modelica import unpacked_dymola
from largegap.files.sources import Source
from largegap.files.variables import (
    MOST_COMPRESSION,
    Variables,
    checked_sparse,
    constant,
    require_size,
)

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST_STRUCT = 4
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_matlab(source: Source) -> Variables:
    if source.head(1024).startswith(_HDF5, 512) or source.head(8) == _HDF5:
        variables, objects = _read_version_7_3(source)
    else:
        variables, objects = _read_earlier_version(source)
    return unpacked_dymola(variables | read_objects(source, objects))


def _read_version_7_3(source: Source) -> tuple[Variables, dict[str, str]]:
    try:
        import h5py
    except ImportError as error:
        raise FileError(
            "a MATLAB file of version 7.3 needs the hdf5 extra; in the source folder run "
            '`pip install ".[hdf5]"`, or save the file with -v7'
        ) from error

    with source.open() as whole, h5py.File(whole, "r") as file:
        paths = dict(_hdf5_fields(file, "", 0))
        objects = {
            name: _hdf5_class(file[path])
            for name, path in paths.items()
            if "." not in name and "MATLAB_object_decode" in file[path].attrs
        }
    variables: Variables = {
        name: partial(_hdf5_matrix, source, name, paths[name]) for name in paths
    }
    return variables, objects


def _read_earlier_version(source: Source) -> tuple[Variables, dict[str, str]]:
    objects = matlab_layout.checked_objects(memoryview(source.read()))
    with warnings.catch_warnings(), source.open() as file:
        warnings.simplefilter("ignore")
        # SciPy calls every object "None".
        warnings.filterwarnings("error", 'Unreadable|Duplicate variable name "(?!None")')
        contents = scipy.io.loadmat(file, spmatrix=False)
    variables: Variables = {}
    for name, value in contents.items():
        if not name.startswith("__") and name != "None":
            _collect(variables, name, value)
    return variables, objects


def _hdf5_class(node: Any) -> str:
    return str(np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item())


def _collect(variables: Variables, name: str, value: Any) -> None:
    if sp.issparse(value):
        variables[name] = partial(checked_sparse, name, value)
    elif (
        type(value) in (np.ndarray, scipy.io.matlab.MatlabObject)
        and value.dtype.names
        and value.size
    ):
        for j, element in enumerate(value.flat):
            prefix = name if value.size == 1 else f"{name}({j + 1})"
            for field in value.dtype.names:
                _collect(variables, f"{prefix}.{field}", element[field])
    else:
        variables[name] = constant(value)


def _hdf5_fields(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    """Yield the name and the path of each variable, and of each field of a struct."""
    import h5py

    for key in group:
        # Links could lead to other files, and "#refs#" holds the contents of arrays of structs.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        nodes = {prefix + key: (node := group[key])}
        if depth and getattr(node, "dtype", None) == h5py.ref_dtype and not _hdf5_class(node):
            references = enumerate(_hdf5_array(key, node).ravel(), 1)
            nodes = {f"{prefix[:-1]}({j}).{key}": group.file[each] for j, each in references}
        for name, node in nodes.items():
            if isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
                yield name, node.name
            elif depth < _DEEPEST_STRUCT:
                yield from _hdf5_fields(node, f"{name}.", depth + 1)


def _hdf5_matrix(source: Source, name: str, path: str) -> Any:
    import h5py

    with source.open() as whole, h5py.File(whole, "r") as file:
        node = file[path]
        kind = _hdf5_class(node)
        if not kind:
            raise FileError(
                f"{name} was not written by MATLAB, so it may or may not be transposed; "
                "save the model as .npz instead"
            )
        if kind in ("char", "cell") and not node.attrs.get("MATLAB_empty", 0):
            return np.array(_hdf5_lines(name, node))
        if not kind.startswith(_NUMERIC_CLASSES):
            return np.array(kind)
        if node.attrs.get("MATLAB_empty", 0):
            return np.empty((0, 0))
        if "MATLAB_sparse" not in node.attrs:
            return _hdf5_array(name, node).T  # MATLAB stores columns first.
        starts = _hdf5_array(name, node["jc"]).ravel().astype(np.int64)
        shape = int(np.asarray(node.attrs["MATLAB_sparse"]).item()), len(starts) - 1
        require_size(name, shape, int(starts[-1]))
        if not starts[-1]:
            return sp.csc_array(shape)
        values, rows = (_hdf5_array(name, node[part]).ravel() for part in ("data", "ir"))
        return checked_sparse(name, sp.csc_array((values, rows.astype(np.int64), starts), shape))


def _hdf5_lines(name: str, node: Any) -> list[str]:
    """Return the rows of a char matrix, or the strings of a cell array."""
    if _hdf5_class(node) == "cell":
        cells = [node.file[reference] for reference in _hdf5_array(name, node).ravel()]
        return ["".join(_hdf5_lines(name, c)) if _hdf5_class(c) == "char" else "" for c in cells]
    if node.attrs.get("MATLAB_empty", 0):
        return []
    rows = np.atleast_2d(_hdf5_array(name, node).T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in rows]


def _hdf5_array(name: str, dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{name} keeps its data in another file")
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    require_size(name, dataset.shape, room=MOST_COMPRESSION * stored)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
