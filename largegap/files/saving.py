"""Write a model."""

import operator
import tempfile
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from largegap.errors import FileError
from largegap.files.atomic import replacing, replacing_folder, require_writable
from largegap.files.formats.numpy_files import write_npz
from largegap.files.variables import FORMAT_NAME, FORMAT_VERSION
from largegap.model.opening import require_matrices
from largegap.model.system import System, require_system, writers_of
from largegap.reduction.result import Result
from largegap.solvers.interface import Array
from largegap.solvers.tall.blocks import bands
from largegap.solvers.tall.ranks import Ranks

_OWN_FILES = {f"{name}.mtx" for name in (*"ABCDEJVW", FORMAT_NAME)}
_OWN_FILES |= {"input_names.txt", "output_names.txt"}


def save(path: str | PathLike[str], model: System | Result) -> None:
    """Write a model, atomically: an earlier file stays whole until the new one is.

    Parameters
    ----------
    path
        A ``.mat`` or ``.npz`` file. With ``.mtx`` or no suffix, a folder of Matrix Market files.
    model
        A System, or a result. A result's bases are included if it has them; see
        :func:`load_bases`. Of the ranks that reduced a model from PETSc, only the first writes.
    """
    system = model.rom if isinstance(model, Result) else model
    require_system("the model", system)
    require_matrices(system, "save")
    ranks = writers_of(system)
    bases = {"V": model.V, "W": model.W} if isinstance(model, Result) else {}
    if not hasattr(bases.get("V"), "getDenseArray"):
        ranks.write_once(path, partial(_write, path, system, bases))
        return
    with ranks.together(), ExitStack() as opened:
        ranks.write_once(path, partial(require_saveable, path))
        bases = {name: _collected(X, ranks, Path(path).parent, opened) for name, X in bases.items()}
        ranks.write_once(path, partial(_write, path, system, bases))


def _collected(matrix: Any, ranks: Ranks, folder: Path, opened: ExitStack) -> Array | None:
    """Pass the rows of a PETSc matrix to a file of the first rank, a band at a time."""
    own, whole, start = matrix.getDenseArray(), None, 0
    if not ranks.combine(bool(own.imag.any()), operator.or_):
        own = own.real
    if not ranks.own:
        file = opened.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        whole = np.memmap(file, own.dtype, "w+", shape=matrix.getSize())
    for rank, count in enumerate(ranks.gather(len(own))):
        for band in bands(count):
            (rows,) = ranks.combine([own[band]] if rank == ranks.own else [], operator.add)
            if whole is not None:
                whole[start : start + len(rows)] = rows
            start += len(rows)
    return whole


def _write(path: str | PathLike[str], system: System, bases: dict[str, Any]) -> None:
    import scipy.io

    require_saveable(path)
    matrices = {name: getattr(system, name) for name in "ABCDEJ"} | bases
    names = {key: getattr(system, key) for key in ("input_names", "output_names")}
    names = {key: np.array(own) for key, own in names.items() if own}
    # A goes last: no truncated file is then a whole, different model.
    matrices = {FORMAT_NAME: np.array([[FORMAT_VERSION]])} | dict(reversed(matrices.items()))
    matrices = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz"):
        with replacing_folder(path) as folder:
            for name, matrix in matrices.items():
                with replacing(folder / f"{name}.mtx") as file:
                    scipy.io.mmwrite(file, matrix, symmetry="general")
            for key, own in names.items():
                with replacing(folder / f"{key}.txt") as file:
                    file.write("".join(f"{name}\n" for name in own).encode())
        return
    with replacing(path) as file:
        if suffix == ".npz":
            write_npz(file, names | matrices)
            return
        try:
            cells = {key: own.astype(object)[:, None] for key, own in names.items()}
            scipy.io.savemat(file, cells | matrices, do_compression=True)
        except (scipy.io.matlab.MatWriteError, OverflowError) as error:
            raise FileError(
                f"cannot write {path}: a matrix is too large for it; use .npz"
            ) from error


def require_saveable(path: str | PathLike[str]) -> None:
    if not isinstance(path, str | PathLike):
        raise FileError(f"the path to write comes first, and must not be {type(path).__name__}")
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz", ".mtx", ""):
        raise FileError(f"cannot write {path}: the suffix must be .mat, .npz or .mtx")
    folder = suffix in (".mtx", "")
    require_writable(path, folder)
    if folder and Path(path).exists():
        names = {file.name for file in Path(path).iterdir()}
        if names and not (f"{FORMAT_NAME}.mtx" in names and names <= _OWN_FILES):
            raise FileError(
                f"cannot write {path}: the folder holds files that largegap did not save"
            )
