"""Models kept as a file for each matrix: ``A.mtx``, ``rail.A``, ``job_STIF1.mtx`` and the like."""

import re
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError
from largegap.files import tables
from largegap.files.formats.coordinates import Labelled, has_indices
from largegap.files.formats.detection import PLAIN, Numbers, format_of, text_of
from largegap.files.formats.text import Table
from largegap.files.locating import Found
from largegap.files.names import role_of
from largegap.files.options import Options
from largegap.files.ports import NodeMap, read_node_map
from largegap.files.sources import Source
from largegap.files.variables import Variables, reading
from largegap.solvers.interface import Array

# Two exports of one matrix agree to this, in each entry.
_SAME = 1e-10
_PORTS = ("B", "C", "Cp", "Cv", "Ca")


class FileSet:
    """The files of one model. A table in one is read in the light of the others."""

    def __init__(self, found: Found, options: Options) -> None:
        self._files, self._options, self.formats = found.files | found.beside, options, list[str]()
        self._content, self._value = cache(self._parsed), cache(lambda name: self._raw[name]())
        self._named = {name: role_of(role) for role, name in options.names.items() if name}
        self._raw: Variables = {name: partial(self._single, name) for name in self._files}
        if found.container:
            self._raw |= self._content(found.container)
        self._own = [name for name in self._raw if name not in found.beside]
        self._first: int | None = None

    def variables(self) -> Variables:
        return {
            name: partial(self._matrix, name)
            for name in self._raw
            if name not in self._files or self._role(name) not in ("map", "deck")
        }

    def node_map(self) -> NodeMap | None:
        texts = {
            self._role(name): files[0] for name, files in self._files.items() if name in self._own
        }
        if source := texts.get("map"):
            with reading(source.path):
                deck = text_of(texts["deck"]) if "deck" in texts else None
                return read_node_map(text_of(source.expanded()), deck)
        return NodeMap(self._labels) if self._labels.size else None

    def _role(self, name: str) -> str | None:
        return self._named.get(name) or role_of(name)

    def _with_roles(self, roles: str) -> list[str]:
        """Return the variables with these roles, in that order, and the user's choices first."""
        names = [name for role in roles for name in self._own if self._role(name) == role]
        return sorted(names, key=lambda name: name not in self._named)

    def _parsed(self, source: Source) -> Any:
        with reading(source.path):
            kind = format_of(source := source.expanded())
            self.formats += [kind.title] * (kind.title not in self.formats)
            content = kind.read(source)
            if kind is PLAIN and re.search(r"\.(mtx|mm|npy)(\.gz)?$", source.name.lower()):
                table = self._numbers(content, "")
                if not (has_indices(table, 2) or has_indices(table, 4)) or _has_size_line(table):
                    raise FileError("it lacks the header of its format: it is truncated or damaged")
            return content

    def _numbers(self, content: Any, name: str) -> Array:
        if not isinstance(content, Table):
            return np.asarray(content)
        square = self._role(name) in ("A", "E", "M", "K")
        mark = self._options.decimal or content.decimal_mark(square) or self._shared_mark()
        return content.matrix(mark, self._options.header)

    def _shared_mark(self) -> str | None:
        """Return the decimal mark that the other files of the set agree on."""
        marks = set()
        for name in self._with_roles("ABCDEJKM"):
            for source in self._files.get(name, [])[:1]:
                with suppress(FileError), reading(source.path):  # Its own turn will report it.
                    if format_of(source := source.expanded()) is PLAIN:
                        table = PLAIN.read(source)
                        square = self._role(name) in ("A", "E", "M", "K")
                        marks.add(table.decimal_mark(square) if isinstance(table, Table) else ".")
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None

    def _single(self, name: str) -> Any:
        first, *others = (self._from_file(name, source) for source in self._files[name])
        if not all(_agree(first, other) for other in others):
            one, other = (source.name for source in self._files[name][:2])
            raise FileError(f"both {one} and {other} hold {name}; move one of them away")
        return first

    def _from_file(self, name: str, source: Source) -> Any:
        with reading(source.path):
            content = self._content(source)
            if isinstance(content, dict):
                if "" not in content and len(content) != 1:
                    raise FileError("a file of a set must hold a single matrix")
                return (content.get("") or next(iter(content.values())))()
            if not isinstance(content, Table | Numbers):
                return content
            role, leading = self._role(name), self._with_roles("AK")[:1]
            if leading in ([], [name]):
                matrix, self._first = tables.as_leading(self._numbers(content, name))
                return matrix
            titles = ""
            if isinstance(content, Table):
                if (vector := content.counted_vector(self._leading.size)) is not None:
                    return vector
                titles = "\n".join(line for _, line in content.lines[:3])
            labelled = isinstance(self._value(leading[0]), Labelled)
            matrix = tables.as_other(self._numbers(content, name), role, self._leading, labelled)
            if role not in _PORTS or not isinstance(matrix, np.ndarray):
                return matrix
            return tables.without_numbering(
                matrix, role, self._leading.size, titles, self._options.numbered
            )

    @cached_property
    def _leading(self) -> tables.Leading:
        value = self._value(self._with_roles("AK")[0])
        size = (
            len(np.unique(value.places)) if isinstance(value, Labelled) else (1, *value.shape)[-1]
        )
        return tables.Leading(size, self._first)

    @cached_property
    def _labels(self) -> Array:
        values = map(self._value, self._with_roles("AKMDE"))
        places = [value.places.ravel() for value in values if isinstance(value, Labelled)]
        return np.unique(np.concatenate([np.empty(0, np.int64), *places]))

    def _matrix(self, name: str) -> Any:
        value = self._value(name)
        return value.numbered(self._labels) if isinstance(value, Labelled) else value


def _has_size_line(table: Array) -> bool:
    """Tell whether triplets are a Matrix Market file that has lost its banner."""
    return bool(
        table.shape[1] == 3 and table[0, 2] == len(table) - 1 and table[0, 0] == table[:, 0].max()
    )


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, Labelled) or isinstance(other, Labelled) or one.shape != other.shape:
        return False
    one, other = sp.csc_array(one), sp.csc_array(other)
    return bool((abs(one - other) - _SAME * abs(one)).max() <= 0)
