"""Octave's own text format, which is what its ``save`` writes by default."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files.formats.coordinates import from_coordinates
from largegap.files.variables import Variables, require_size

HEADER = re.compile(r"^[#%] name: *(\S+) *\n\s*[#%] type: *(?:global )?(.+?) *\n", re.MULTILINE)
_NUMERIC = re.compile(
    r"(sparse )?(float |u?int\d+ |bool ?)?(complex )?(diagonal )?(matrix|scalar|)"
)
_TEXT = re.compile(r"(null_)?(sq_)?string")
_NO_MATRIX = re.compile(r"function handle|inline function|object|null_matrix|onCleanup")
_SIZE = re.compile(r"(?m)^[#%] (\w+): *(\d+)\s*$")


class _Node(NamedTuple):
    name: str
    kind: str
    body: str
    children: list["_Node"]


def read_octave(text: str) -> Variables:
    parts, variables = HEADER.split(text)[1:], Variables()
    entries = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    for entry in entries:
        _collect(variables, entry[0], _node(*entry, entries))
    return variables


def _node(name: str, kind: str, body: str, entries: Iterator[tuple[str, str, str]]) -> _Node:
    """What a struct, a cell or a function holds follows it, and only a count says how far."""
    count = 0
    if kind == "cell":
        count = math.prod(_shape(body))
    elif kind in ("scalar struct", "struct", "class", "function handle"):
        count = _sizes(body).get("length", 0)
    children = []
    for _ in range(count):
        if (entry := next(entries, None)) is None:
            raise ValueError(f"{name} is cut short")
        children.append(_node(*entry, entries))
    return _Node(name, kind, body, children)


def _collect(variables: Variables, name: str, node: _Node) -> None:
    if node.kind == "scalar struct":
        for field in node.children:
            _collect(variables, f"{name}.{field.name}", field)
    elif node.kind in ("struct", "class"):  # Each field is a cell, with an entry for each element.
        for field in node.children:
            for j, element in enumerate(field.children, 1):
                own = name if len(field.children) == 1 else f"{name}({j})"
                _collect(variables, f"{own}.{field.name}", element)
    elif name in variables or node.name == "<cell-element>" == name:
        raise FileError(f"{name} is there twice, or is outside its cell; save the file anew")
    else:
        variables[name] = partial(_value, name, node)


def _sizes(body: str) -> dict[str, int]:
    return {key: int(size) for key, size in _SIZE.findall(body)}


def _words(body: str) -> str:
    return re.sub(r"(?m)^[#%].*", "", body)


def _shape(body: str) -> tuple[int, ...]:
    sizes = _sizes(body)
    if count := sizes.get("ndims"):
        return tuple(map(int, _words(body).split(maxsplit=count)[:count]))
    return sizes.get("rows", 1), sizes.get("columns", 1)


def _value(name: str, node: _Node) -> Any:
    _, kind, body, children = node
    if _TEXT.fullmatch(kind):
        return np.array(re.findall(r"(?m)^[#%] length: *\d+\n(.*)", body) or [""])
    if kind == "cell" and children and all(_TEXT.fullmatch(child.kind) for child in children):
        return np.concatenate([_value(name, child) for child in children])
    if kind == "cell" or _NO_MATRIX.fullmatch(kind):
        return np.array(kind)
    if kind.endswith("range"):
        first, limit, step = map(float, _words(body).split()[:3])
        require_size(name, [count := max(0, int((limit - first) / step + 1 + 1e-9))])
        return first + step * np.arange(count)[None]
    if not _NUMERIC.fullmatch(kind):
        raise FileError(f"{name} is a {kind}, which is not read; save it as sparse({name})")
    sizes, words, shape = _sizes(body), _words(body), _shape(body)
    if "complex" in kind:
        words = re.sub(r"[(),]", " ", words)
    numbers = np.array(words.replace("NA", "nan").split()[sizes.get("ndims", 0) :], dtype=float)
    width = 2 if "complex" in kind else 1
    if "sparse" in kind:
        table = numbers.reshape(sizes["nnz"], 2 + width)
        values = table[:, 2:].copy().view(complex if width == 2 else float).ravel()
        return from_coordinates(table[:, :2], values, (sizes["rows"], sizes["columns"]))
    values = numbers.view(complex) if width == 2 else numbers
    if "diagonal" in kind:
        require_size(name, shape, min(shape), room=len(values))
        return sp.diags_array(values, shape=shape, format="csc")
    # Integer and logical matrices go column by column.
    return values.reshape(shape, order="F" if "ndims" in sizes else "C")
