"""Models kept as a file for each matrix: ``A.mtx``, ``rail.A``, ``rail_A.csv`` and the like."""

import gzip
import io
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from largegap.errors import FileError
from largegap.files.matlab import read_matlab
from largegap.files.matrix_market import BANNER, read_matrix_market
from largegap.files.numpy_files import read_npy, read_npz
from largegap.files.text import Table, decode
from largegap.files.variables import FORMAT_NAME, Variables, reading

_SUFFIXES = re.compile(r"(\.(mtx|mm|csv|tsv|txt|dat|npy|npz|mat))?(\.gz)?$", re.IGNORECASE)
# A gzipped file may expand to this many bytes.
_MOST_TEXT = 8_000_000_000


def stem(path: Path) -> str:
    return _SUFFIXES.sub("", path.name, count=1)


def split_name(path: Path, bases: tuple[str, ...] = ()) -> tuple[str, str]:
    """Return the base name of a file's set, and the variable that the file holds."""
    name = stem(path)
    if name == FORMAT_NAME:
        return "", name
    for base in bases:
        if name.startswith(base) and name[len(base) : len(base) + 1] in (".", "_", "-"):
            return base, name[len(base) + 1 :]
    match = re.fullmatch(r"(.+)[._-]([^._-]+)", name)
    return (match[1], match[2]) if match else ("", name)


def sets_in(folder: Path, bases: tuple[str, ...] = ()) -> dict[str, dict[str, list[Path]]]:
    """Return ``sets[base][variable]``, the files that hold that variable."""
    sets: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and not path.is_dir():
            base, variable = split_name(path, bases)
            sets[base][variable].append(path)
    return sets


@dataclass(frozen=True)
class FileSet:
    """The files of one model, with the user's answers for ambiguous text."""

    files: dict[str, list[Path]]
    decimal: str | None
    header: bool | None

    def variables(self) -> Variables:
        return {name: partial(self._read, name) for name in self.files}

    def _read(self, name: str) -> Any:
        path, *others = self.files[name]
        if others:
            raise FileError(
                f"both {path.name} and {others[0].name} hold {name}; move one of them away"
            )
        with reading(path):
            content = _content(path)
            if not isinstance(content, Table):
                return content
            mark = (
                self.decimal or content.decimal_mark(name.upper() in "AEMK") or self._shared_mark()
            )
            return content.matrix(mark, self.header)

    def _shared_mark(self) -> str | None:
        """Return the decimal mark that the other files of the set agree on."""
        marks = set()
        for name, (path, *_) in self.files.items():
            with suppress(FileError), reading(path):  # That file's own turn will report it.
                if len(name) == 1 and isinstance(table := _content(path), Table):
                    marks.add(table.decimal_mark(name.upper() in "AEMK"))
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None


def _content(path: Path) -> Any:
    """Return the matrix in a file, or its table if it is plain text. The content tells which."""
    if path.suffix.lower() in (".npz", ".mat"):
        variables = read_npz(path) if path.suffix.lower() == ".npz" else read_matlab(path)[0]
        if "" not in variables and len(variables) != 1:
            raise FileError("a file of a set must hold a single matrix")
        return (variables.get("") or next(iter(variables.values())))()
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data)
    if data.startswith(b"\x93NUMPY"):
        return read_npy(path.name, io.BytesIO(data), len(data))
    text = decode(data)
    if text[:1000].lstrip().lower().startswith(BANNER):
        return read_matrix_market(text)
    if re.search(r"\.(mtx|mm|npy)(\.gz)?$", path.name.lower()) or "\0" in text:
        raise FileError("the file lacks the header of its format: it is truncated or damaged")
    return Table.parse(text)


def _gunzipped(data: bytes) -> bytes:
    pieces: list[bytes] = []
    with gzip.open(io.BytesIO(data)) as file:
        while piece := file.read(1 << 24):
            pieces.append(piece)
            if len(pieces) << 24 > _MOST_TEXT:
                raise FileError(f"the file expands past the limit of {_MOST_TEXT:,} bytes")
    return b"".join(pieces)
