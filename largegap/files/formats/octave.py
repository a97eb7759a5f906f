"""Octave's own text format, which is what its ``save`` writes by default."""

import re
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.files.formats.coordinates import from_coordinates
from largegap.files.variables import Variables, require_size

HEADER = re.compile(r"^[#%] name: *(\S+) *\n\s*[#%] type: *(.+?) *\n", re.MULTILINE)
_NUMERIC = re.compile(
    r"(global )?(sparse )?(float |u?int\d+ |bool ?)?(complex )?(diagonal )?(matrix|scalar|)"
)


def read_octave(text: str) -> Variables:
    """The fields of a struct follow it as variables of their own."""
    variables: Variables = {}
    parts, enclosing = HEADER.split(text)[1:], list[list[Any]]()
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        enclosing = [struct for struct in enclosing if struct[1]]
        if enclosing:
            name, enclosing[-1][1] = f"{enclosing[-1][0]}.{name}", enclosing[-1][1] - 1
        if kind == "scalar struct":
            enclosing.append([name, _sizes(body)["length"]])
        elif not name.endswith("<cell-element>"):
            variables[name] = partial(_value, name, kind, body)
    return variables


def _sizes(body: str) -> dict[str, int]:
    return {key: int(size) for key, size in re.findall(r"(?m)^[#%] (\w+): *(\d+)\s*$", body)}


def _value(name: str, kind: str, body: str) -> Any:
    if not _NUMERIC.fullmatch(kind):
        return np.array(kind)
    sizes, words = _sizes(body), re.sub(r"(?m)^[#%].*", "", body)
    if "complex" in kind:
        words = re.sub(r"[(),]", " ", words)
    numbers, width = np.array(words.split(), dtype=float), 1 + ("complex" in kind)
    shape, order = (sizes.get("rows", 1), sizes.get("columns", 1)), "C"
    if dimensions := sizes.get("ndims"):  # Integer and logical matrices go column by column.
        shape, numbers, order = tuple(numbers[:dimensions].astype(int)), numbers[dimensions:], "F"
    if "sparse" in kind:
        table = numbers.reshape(sizes["nnz"], 2 + width)
        values = table[:, 2:].copy().view(complex if width == 2 else float).ravel()
        return from_coordinates(table[:, :2], values, shape)
    values = numbers.view(complex) if width == 2 else numbers
    if "diagonal" in kind:
        require_size(name, shape, min(shape), room=len(values))
        return sp.diags_array(values, shape=shape, format="csc")
    return values.reshape(shape, order=order)  # type: ignore[call-overload]
