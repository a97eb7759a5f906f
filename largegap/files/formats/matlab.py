"""MATLAB files: versions 4 to 7 through SciPy, and 7.3 through h5py."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.formats import matlab_layout
from largegap.files.formats.matlab_objects import read_objects
from largegap.files.sources import Source
from largegap.files.variables import MOST_COMPRESSION, Variables, checked_sparse, require_size

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DEEPEST_STRUCT = 4
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_matlab(source: Source) -> Variables:
    if source.head(1024).startswith(_HDF5, 512) or source.head(8) == _HDF5:
        variables, objects = _read_version_7_3(source)
    else:
        variables, objects = _read_earlier_version(source)
    return variables | read_objects(source, objects)


def _read_version_7_3(source: Source) -> tuple[Variables, dict[str, str]]:
    import h5py

    with source.open() as whole, h5py.File(whole, "r") as file:
        names = _hdf5_names(file, "", 0)
        objects = {
            name: _hdf5_class(file[name])
            for name in names
            if "/" not in name and "MATLAB_object_decode" in file[name].attrs
        }
    return {name.replace("/", "."): partial(_hdf5_matrix, source, name) for name in names}, objects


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
        variables[name] = lambda: value


def _hdf5_names(group: Any, prefix: str, depth: int) -> list[str]:
    import h5py

    names = []
    for key in group:
        # Links could lead to other files, and "#refs#" holds the contents of cell arrays.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        if isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
            names.append(prefix + key)
        elif depth < _DEEPEST_STRUCT:
            names += _hdf5_names(node, f"{prefix}{key}/", depth + 1)
    return names


def _hdf5_matrix(source: Source, name: str) -> Any:
    import h5py

    with source.open() as whole, h5py.File(whole, "r") as file:
        node = file[name]
        kind = _hdf5_class(node)
        if not kind:
            raise FileError(
                f"{name} was not written by MATLAB, so it may or may not be transposed; "
                "save the model as .npz instead"
            )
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


def _hdf5_array(name: str, dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{name} keeps its data in another file")
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    require_size(name, dataset.shape, room=MOST_COMPRESSION * stored)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
