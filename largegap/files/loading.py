"""Find a model on disk and read it."""

import logging
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from largegap.errors import FileError, ModelError
from largegap.files.file_sets import FileSet, sets_in, split_name, stem
from largegap.files.forms import build
from largegap.files.matlab import read_matlab
from largegap.files.meaning import Matrices
from largegap.files.numpy_files import read_npz
from largegap.files.variables import FORMAT_NAME, FORMAT_VERSION, Variables, reading
from largegap.solvers.interface import Array
from largegap.system import System, dense

log = logging.getLogger(__name__)

_CONTAINERS = (".mat", ".npz", ".h5", ".hdf5")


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
    found = _locate(path, [name for name in names.values() if name])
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


def _locate(path: Path, given: list[str]) -> Path | dict[str, list[Path]]:
    """Return the one file that holds the model, or the files of its set by variable."""

    def is_model(files: Mapping[str, object]) -> bool:
        return len(files) > 1 and any(name.upper() in ("A", "K") or name in given for name in files)

    def containers(folder: Path) -> list[Path]:
        return [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _CONTAINERS]

    if path.is_dir():
        sets = sets_in(path)
        # A name that the user gave may hold a separator, as "mass_matrix.mtx" does.
        sets[""] |= {
            stem(file): [file]
            for file in path.iterdir()
            if stem(file) in given and split_name(file)[0]
        }
        models = {base: files for base, files in sets.items() if is_model(files)}
        options: list[Path | dict[str, list[Path]]] = [*models.values()] or [*containers(path)]
        if len(options) == 1:
            return options[0]
        if not options:
            raise FileError(
                "the folder has no model: no .mat or .npz file, and no set such as A.mtx, B.mtx"
            )
        listed = [base or "A.*" for base in models] or [file.name for file in containers(path)]
        raise FileError(
            f"the folder has several models; add one of these to the path: {', '.join(listed)}"
        )
    if path.is_file():
        base, variable = split_name(path)
        files = sets_in(path.parent)[base]
        member = is_model(files) and (len(variable) <= 2 or variable in given)
        if path.suffix.lower() in _CONTAINERS and not (member and _holds_one_matrix(path)):
            return path
        if member:
            return files | {variable: [path]}
        with path.open("rb") as file:
            if file.read(6) == b"MATLAB":
                return path
        raise FileError(
            "this is no .mat or .npz file, and not one of a set such as A.mtx, B.mtx, C.mtx"
        )
    if path.parent.is_dir():
        base = re.sub(r"[._-]$", "", path.name)
        options = [file for file in containers(path.parent) if file.stem == base]
        options += [files] if is_model(files := sets_in(path.parent, (base,))[base]) else []
        if len(options) == 1:
            return options[0]
        if options:
            raise FileError("several models have this base name; give one of their files")
    raise FileError("no such file or folder, and no files with that base name")


def _holds_one_matrix(path: Path) -> bool:
    variables = read_npz(path) if path.suffix.lower() == ".npz" else read_matlab(path)[0]
    return "" in variables or len(variables) == 1
