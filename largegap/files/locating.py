"""Find the file, or the set of files, that a path stands for."""

import re
from collections.abc import Mapping
from pathlib import Path

from largegap.errors import FileError
from largegap.files.file_sets import sets_in, split_name, stem
from largegap.files.matlab import read_matlab
from largegap.files.numpy_files import read_npz

_CONTAINERS = (".mat", ".npz", ".h5", ".hdf5")


def locate(path: Path, given: list[str]) -> Path | dict[str, list[Path]]:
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
