"""Matrices that FreeFEM writes with ``<<``."""

import re

import numpy as np

from largegap.errors import FileError
from largegap.files.formats.coordinates import from_coordinates, mirrored
from largegap.solvers.interface import Sparse

HEADER = re.compile(r"^#\s*(HashMatrix Matrix|Sparse Matrix) \((\w+)\)", re.MULTILINE)


def read_freefem(text: str) -> Sparse:
    header = HEADER.search(text)
    assert header is not None
    lines = re.findall(r"(?m)^[ \t]*([^#\s].*)", text[header.start() :])
    sizes = [int(word) for word in lines[0].split()]
    if header[2] == "COO":
        rows, columns, entries, half, first = sizes[:5]
    elif header[2] == "Morse":
        (rows, columns, half, entries), first = sizes[:4], 1
    else:
        raise FileError(f"FreeFEM's {header[2]} layout is not read; call A.COO before writing A")
    if half not in (0, 1):
        raise FileError(f"FreeFEM's symmetry {half} is not known; assemble the matrix with sym=0")
    table = np.array(re.sub(r"\((\S+),(\S+)\)", r"\1 \2", " ".join(lines[1:])).split(), dtype=float)
    width = 4 if "(" in "".join(lines[1:2]) else 3
    if len(table) != width * entries:
        raise ValueError(f"the header promises {entries:,} entries, not {len(table) / width:,.0f}")
    table = table.reshape(entries, width)
    values = table[:, 2] if width == 3 else table[:, 2] + 1j * table[:, 3]
    matrix = from_coordinates(table[:, :2], values, (rows, columns), first)
    return mirrored(matrix) if half else matrix
