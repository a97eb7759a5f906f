"""Decide whether a matrix that holds one triangle is symmetric."""

from typing import Any

import scipy.sparse as sp

from largegap.errors import warn_of_file
from largegap.files.formats.coordinates import lists_pairs_once, mirrored
from largegap.files.meaning.roles import fits
from largegap.model.matrices import numeric_matrix


def _is_square(matrix: Any) -> bool:
    return fits(matrix) and matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]


def is_one_triangle(matrix: Any) -> bool:
    if not _is_square(matrix):
        return False
    rows, columns = matrix.nonzero()
    return bool((rows > columns).any() != (rows < columns).any())


def symmetric(matrix: Any, name: str, mirror: bool | None) -> Any:
    """Complete a stiffness, mass or damping matrix that holds one triangle, in any numbering."""
    if mirror is False or not (_is_square(matrix) and lists_pairs_once(matrix)):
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
        if E is None and _is_half_a_mesh(A):
            _warn_as_meant(names[:1])
        return A, E
    leaf, pattern = names[1].rpartition(".")[2], sp.csc_array(A != 0)
    meshed = fits(A, E.shape) and sp.issparse(E) and not (pattern != pattern.T).nnz
    if leaf.upper() != "E" or (meshed and (E.diagonal() > 0).all() and pattern.nnz > A.shape[0]):
        E, kept = symmetric(E, names[1], mirror), names[: is_one_triangle(A)]
    else:
        kept = names if sp.issparse(E) and is_one_triangle(A) else ()
    if kept:
        _warn_as_meant(kept)
    return A, E


def _is_half_a_mesh(A: Any) -> bool:
    """Mirrored, the inner rows of a diffusion add up to zero. As they are, they do not."""
    if not (sp.issparse(A) and is_one_triangle(A)):
        return False
    own, whole = (abs(X.sum(axis=1)) < 1e-6 * abs(X).sum(axis=1) for X in (A, mirrored(A)))
    return bool(whole.mean() > 0.5 > own.mean())


def _warn_as_meant(names: tuple[str, ...]) -> None:
    warn_of_file(
        f"only one triangle of {' and '.join(names)} is filled, and that is taken as meant. Set "
        "mirror=True if it is symmetric, or False to confirm (--mirror, --no-mirror)"
    )
