"""Read a model from disk."""

import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from largegap.errors import FileError, ModelError
from largegap.files.equations import build
from largegap.files.file_sets import FileSet
from largegap.files.locating import locate
from largegap.files.matlab import read_matlab
from largegap.files.numpy_files import read_npz
from largegap.files.roles import Matrices
from largegap.files.variables import FORMAT_NAME, FORMAT_VERSION, Variables, reading
from largegap.model.matrices import dense
from largegap.model.system import System
from largegap.solvers.interface import Array

log = logging.getLogger(__name__)


class Reading(NamedTuple):
    """A model, and how it was read."""

    system: System
    format: str
    equation: str
    ignored: list[str]


def load(
    path: str | PathLike[str],
    *,
    names: Mapping[str, str | None] | None = None,
    struct: str | None = None,
    form: str | None = None,
    collocated: bool = False,
    decimal: str | None = None,
    header: bool | None = None,
) -> System:
    """Read a model from MATLAB, Matrix Market, NumPy, CSV or text files.

    An ordinary file needs no option. An ambiguous one raises an error that names the option.

    Parameters
    ----------
    path
        A ``.mat`` or ``.npz`` file, a folder, or the common base name of a set of files.
    names
        The variable for a matrix, as in ``{"A": "Aflow"}``. ``{"E": None}`` ignores one.
    struct
        The MATLAB struct that holds the model, if there are several.
    form
        ``"first-order"`` or ``"second-order"``.
    collocated
        Take ``C = Bᵀ``.
    decimal
        The decimal mark of text files, ``"."`` or ``","``.
    header
        Whether a first row of text that reads 0, 1, 2, ... holds column numbers.
    """
    return read(path, names, struct, form, collocated, decimal, header).system


def load_bases(path: str | PathLike[str]) -> tuple[Array, Array]:
    """Return the bases V and W that were saved with a reduced model."""
    with reading(Path(path)):
        variables, _ = _variables(Path(path), {}, None, None)
        if not {"V", "W"} <= variables.keys():
            raise FileError(
                "there are no bases; reduce with bases=True (--bases), and save the result"
            )
        return dense(variables["V"]()), dense(variables["W"]())


def read(
    path: str | PathLike[str],
    names: Mapping[str, str | None] | None = None,
    struct: str | None = None,
    form: str | None = None,
    collocated: bool = False,
    decimal: str | None = None,
    header: bool | None = None,
) -> Reading:
    if not isinstance(path, str | PathLike):
        raise FileError(f"the model's path must be a string or a Path, not {type(path).__name__}")
    if decimal not in (None, ".", ","):
        raise ModelError(f'decimal must be "." or ",", not {decimal!r}')
    with reading(Path(path)):
        variables, kind = _variables(Path(path), names or {}, decimal, header)
        matrices = Matrices(variables, names or {}, struct)
        system, equation = build(matrices, form, collocated)
    log.info("read %s as %s", path, equation)
    return Reading(system, kind, equation, matrices.unused)


def _variables(
    path: Path, names: Mapping[str, str | None], decimal: str | None, header: bool | None
) -> tuple[Variables, str]:
    found = locate(path, [name for name in names.values() if name])
    if isinstance(found, dict):
        variables, kind = FileSet(found, decimal, header).variables(), "a file for each matrix"
    elif found.suffix.lower() == ".npz":
        variables, kind = read_npz(found), "NumPy archive"
    else:
        variables, kind = read_matlab(found)
    if FORMAT_NAME in variables:
        version = dense(variables.pop(FORMAT_NAME)()).item()
        if version != FORMAT_VERSION:
            raise FileError(
                f"it has format version {version:g}, and this largegap reads version "
                f"{FORMAT_VERSION}; upgrade largegap"
            )
        kind += f", largegap format {FORMAT_VERSION}"
    return variables, kind
