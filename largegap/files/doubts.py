"""What a file may have meant otherwise: a single triangle, and matrices that were left over."""

import re
from contextlib import suppress
from typing import Any

import scipy.sparse as sp

from largegap.errors import warn_of_file
from largegap.files.formats.coordinates import mirrored
from largegap.files.names import alias
from largegap.files.roles import Matrices, fits, option, same
from largegap.model.matrices import numeric_matrix
from largegap.solvers.errors import LargeGapError
from largegap.solvers.interface import is_symmetric

# A matrix with this many times the entries of A or K is a result, such as a Gramian's factor.
_DENSER = 10
_TIME_STEP = re.compile(r"(?i)time_?step|delta_?t|fs|sampl\w*(rate|freq\w*)|(is_?)?discrete\w*")


def is_one_triangle(matrix: Any) -> bool:
    if matrix is None or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    rows, columns = matrix.nonzero()
    return bool((rows > columns).any() != (rows < columns).any())


def symmetric(matrix: Any, name: str, mirror: bool | None) -> Any:
    """Complete a stiffness, mass or damping matrix that holds one triangle."""
    if mirror is False or not is_one_triangle(matrix):
        return matrix
    if mirror is None and name not in ("sti", "mas"):  # CalculiX never writes both.
        warn_of_file(
            f"{name} holds one triangle, and is mirrored. Set mirror=True to confirm, or False to "
            "take it as it is (--mirror, --no-mirror)"
        )
    return mirrored(numeric_matrix(name, matrix))


def first_order_pair(
    A: Any, E: Any, names: tuple[str, str], mirror: bool | None
) -> tuple[Any, Any]:
    """A triangular A may be meant, and so may a triangular E, unless it is plainly a mass."""
    if mirror is not None:
        return symmetric(A, names[0], mirror), symmetric(E, names[1], mirror)
    if not is_one_triangle(E):
        return A, E
    leaf, pattern = names[1].rpartition(".")[2], sp.csc_array(A != 0)
    meshed = fits(A, E.shape) and sp.issparse(E) and not (pattern != pattern.T).nnz
    if leaf.upper() != "E" or (meshed and (E.diagonal() > 0).all() and pattern.nnz > A.shape[0]):
        E, kept = symmetric(E, names[1], mirror), names[: is_one_triangle(A)]
    else:
        kept = names if sp.issparse(E) and is_one_triangle(A) else ()
    if kept:
        warn_of_file(
            f"only one triangle of {' and '.join(kept)} is filled, and that is taken as meant. Set "
            "mirror=True if it is symmetric, or False to confirm (--mirror, --no-mirror)"
        )
    return A, E


def warn_of_leftovers(matrices: Matrices, leading: Any, square: str) -> None:
    """Name each unused variable that could belong. ``square`` is the likely role of an n x n."""
    for name in matrices.leftovers:
        with suppress(LargeGapError):  # What cannot be read is no matrix.
            leaf = name.rpartition(".")[2]
            if guess := _guess(leaf, matrices.value(name), matrices, leading, square):
                role, meaning = guess
                if not matrices.is_refused(role):
                    warn_of_file(
                        f"{name} is not used, but could be {meaning}. If so, {option(role, name)}"
                        f"; if not, set ignore=[{name!r}] (--ignore {name})"
                    )


def _guess(
    name: str, value: Any, matrices: Matrices, leading: Any, square: str
) -> tuple[str, str] | None:
    n = leading.shape[-1] if leading.ndim else 1
    if fits(value, (1, 1)):
        return ("Ts", "a sample time") if _TIME_STEP.fullmatch(name) and value.sum() else None
    if not fits(value, (None, n), (n, None)) or value.ndim < 2 or name.startswith("Null"):
        return None
    if not (entries := (value != 0).sum()):
        return None
    known = [sp.eye_array(n), *map(matrices.value, matrices.used.values())]
    if any(fits(X, value.shape) and (same(value, X) or same(-1.0 * value, X)) for X in known):
        return None
    if value.shape == (n, n):
        if entries > _DENSER * (leading != 0).sum() and not alias(name):
            return None
        if square == "E" and {"E", "M"} & matrices.used.keys() and not is_symmetric(1.0 * value):
            return None  # Beside a mass, only another could be meant.
        return square, "a mass" if square == "E" else "a damping"
    # A single column is a state or a load, and a dense row a list of results.
    sparse = value.shape[1] > 1 and (sp.issparse(value) or 2 * entries <= value.size)
    if (
        sparse
        and min(value.shape) < n == max(value.shape)
        and not {"J", "G"} & matrices.used.keys()
    ):
        return "J" if value.shape[1] == n else "G", "a constraint"
    return None
