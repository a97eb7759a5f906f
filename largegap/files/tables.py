"""Decide what a table of numbers is: a matrix, a list of its entries, or a numbered port."""

import re
from typing import Any, NamedTuple

import numpy as np

from largegap.errors import FileError, warn_of_file
from largegap.files.formats.coordinates import (
    LabelledPorts,
    from_coordinates,
    from_five_columns,
    has_indices,
    label,
)
from largegap.solvers.interface import Array

_SQUARE = ("A", "K", "M", "E", "D")
_NUMBERING = re.compile(r"(?i)\b(nodes?|rows?|dofs?|eq\w*|id|nid|idx|index|no|nr)(\b|_)")
# Fewer rising whole numbers than this may be chance, unless the other columns are not whole.
_MANY = 5


class Leading(NamedTuple):
    """The size of A or K, and the first index of its list of entries, if it was one."""

    size: int
    first: int | None


def in_order_of_titles(table: Array, titles: str) -> Array:
    """Put the rows first in a list of entries whose titles have the columns first."""
    swapped = re.search(r"(?im)^\W*(col\w*|j)\W+(row\w*|i)\W+\w+\W*$", titles)
    return table[:, [1, 0, 2]] if swapped and has_indices(table, 2) else table


def without_sizes(
    table: Array, n: int | None, header: bool | None
) -> tuple[Array, tuple[int, int] | None]:
    """Take a first line ``rows columns count`` off a list of entries, and return those sizes.

    One of them is ``n``, unless this is the matrix that sets it.
    """
    if header is False or len(table) < 2 or table.shape == (3, 3) or not has_indices(table, 2):
        return table, None
    (*sizes, count), rest = table[0].tolist(), table[1:]
    largest = rest[:, :2].max(axis=0)
    if count % 1 or count < 1 or (largest > sizes).any() or rest[:, :2].min() < 0:
        return table, None
    if n not in sizes and (n or sizes[0] != sizes[1]):
        return table, None
    # As an entry it would come twice, or lie outside all the others.
    odd = (largest < sizes).any() or (rest[:, :2] == sizes).all(axis=1).any()
    if header or (odd and count == len(rest)):
        return rest, (int(sizes[0]), int(sizes[1]))
    in_order = (np.diff(table[:, 0]) <= 0).all() or (np.diff(table[:, 1]) <= 0).all()
    if count == len(rest) or (odd and count > len(rest) / 3 and not in_order):
        raise FileError(
            f"the first line may be an entry, or a size line that promises {count:,.0f} entries, "
            f"above {len(rest):,}. Set header=True or False (--header, --no-header)"
        )
    return table, None


def as_sized(table: Array, shape: tuple[int, int], first: int | None) -> tuple[Any, int]:
    """Return the matrix under a size line, and its first index."""
    first = int(table[:, :2].min() > 0) if first is None else first
    return from_coordinates(table[:, :2], table[:, 2], shape, first), first


def as_loads(table: Array, labels: Array, n: int) -> LabelledPorts | None:
    """Return a port that is listed as ``node, dof, value``, if the model has those labels."""
    if not has_indices(table, 2) or not ((table[:, 1] >= 0) & (table[:, 1] < 100)).all():
        return None
    if not np.isin(rows := label(table[:, 0], table[:, 1]), labels).all():
        return None
    if table[:, :2].max() <= n:
        warn_of_file(
            "a port is read as lines `node, dof, value`, but could be `row, column, value`. Put "
            "*CLOAD above the first kind, and a line `rows columns count` above the second"
        )
    return LabelledPorts(rows, np.zeros(len(rows), int), table[:, 2])


def as_leading(table: Array) -> tuple[Any, int | None]:
    """Return A or K, and the first index if the table lists triplets."""
    square = table.shape[0] == table.shape[1]
    if has_indices(table, 4) and not square:
        return from_five_columns(table), None
    diagonal = (
        has_indices(table, 2)
        and (table[:, :2] - table[0, 0] == np.arange(len(table))[:, None]).all()
    )
    if has_indices(table, 2) and (diagonal or not square) and (first := table[:, :2].min()) >= 0:
        first = int(first > 0)
        size = int(table[:, :2].max()) + 1 - first
        if size <= 2 * len(table):  # Else most rows would be empty.
            return from_coordinates(table[:, :2], table[:, 2], (size, size), first), first
    return table, None


def as_other(table: Array, role: str | None, leading: Leading, labelled: bool) -> Any:
    n, first = leading
    if role in (*_SQUARE, None) and labelled and has_indices(table, 4):
        return from_five_columns(table)
    if not has_indices(table, 2):
        return table
    places = table[:, :2]
    start = int(places.min() > 0) if first is None else first
    valid = places.min() >= start and places.max() < n + start
    distinct = len(np.unique(places, axis=0)) == len(table)
    if role in _SQUARE or role is None:
        # A feedthrough with three columns is short, and has no diagonal entry in each row of A.
        listed = first is not None or len(table) >= n != 3
        shape = n, n
    else:
        fits = n in table.shape
        listed = not fits or (
            n > 3 and distinct and (first is not None or _is_numbering(places[:, 0]))
        )
        rows, columns = (places.max(axis=0) + 1 - start).astype(int).tolist()
        shape = (n, columns) if role in ("B", "G") else (rows, n)
    return (
        from_coordinates(places, table[:, 2], shape, start)
        if listed and (valid or first is not None)
        else table
    )


def without_numbering(table: Array, name: str, n: int, titles: str, numbered: bool | None) -> Array:
    """Take a column or a row of node numbers off either edge of B or C."""
    across = table.shape[0] != n or (table.shape[1] == n and name.upper().startswith("C"))
    ports = table.T if across else table
    if numbered is False or len(ports) != n:
        return table
    edge = -1 if (ports[:, 0].real % 1).any() or ports[:, 0].imag.any() else 0
    numbers, rest = ports[:, edge].real, np.delete(ports, edge, axis=1)
    titled = _NUMBERING.search(titles) and not (numbers % 1).any() and len(set(numbers)) == n
    if not rest.size:
        if titled and n > 2 and _is_numbering(numbers):
            raise FileError(f"{name} holds only node numbers; if not, set numbered=False")
        return table
    if not (numbered or titled):
        if not (_is_numbering(numbers) and (n >= _MANY or (n > 2 and (rest.real % 1).any()))):
            return table
        warn_of_file(
            f"a {'row' if across else 'column'} of {name} is read as node or row numbers, "
            "and left out. Set numbered=True to confirm, or False to keep it (--no-numbered)"
        )
    if _is_numbering(numbers):
        rest = rest[np.argsort(numbers)]
    # A column for each output is how a table with node numbers lays out C.
    return rest.T if name.upper().startswith("C") else rest


def _is_numbering(numbers: Array) -> bool:
    """Tell whether these are whole numbers that rise, or all the rows in some order."""
    if (numbers % 1).any() or numbers.min() < 0:
        return False
    shuffled = numbers.min() <= 1 and (np.diff(np.sort(numbers)) == 1).all()
    return bool(shuffled or (np.diff(numbers) > 0).all())
