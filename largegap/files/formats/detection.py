"""Tell a file's format from its content, and read it."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from largegap.errors import FileError
from largegap.files.formats import dmig, freefem, harwell_boeing, octave, output4, petsc
from largegap.files.formats.matlab import read_matlab
from largegap.files.formats.matrix_market import BANNER, read_matrix_market
from largegap.files.formats.numpy_files import read_npy, read_npz
from largegap.files.formats.text import Table, decode
from largegap.files.sources import Source

# Past this many bytes, plain numbers are worth trying with NumPy's fast reader first.
_LARGE = 50_000


class Format(NamedTuple):
    """``read`` gives a matrix or a ``Table``; or ``Variables``, if the format has ``names``."""

    title: str
    read: Callable[[Source], Any]
    names: bool = False


def text_of(source: Source) -> str:
    text = decode(source.read())
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def _on_text(read: Callable[[str], Any]) -> Callable[[Source], Any]:
    return lambda source: read(text_of(source))


def _npy(source: Source) -> Any:
    with source.open() as file:
        return read_npy(source.name, file, source.size)


def _plain(source: Source) -> Any:
    if "\0" in (text := text_of(source)):
        raise FileError(
            "the file is binary, and in no known format: it may be truncated or damaged"
        )
    first = text[:_LARGE].lstrip().partition("\n")[0]
    if len(text) > _LARGE and len(first.replace(",", " ").split()) in (3, 5):
        with suppress(ValueError):
            separator = "," if "," in first else None
            return np.loadtxt(io.StringIO(text), delimiter=separator, comments=None, ndmin=2).view(
                Numbers
            )
    return Table.parse(text)


class Numbers(np.ndarray):
    """A table of plain numbers, which may yet be a list of entries."""


PLAIN = Format("text", _plain)
_TEXT_FORMATS = [
    (BANNER, Format("Matrix Market", read_matrix_market)),
    (harwell_boeing.HEADER, Format("Harwell-Boeing", _on_text(harwell_boeing.read_harwell_boeing))),
    (freefem.HEADER, Format("FreeFEM", _on_text(freefem.read_freefem))),
    (octave.HEADER, Format("Octave text", _on_text(octave.read_octave), True)),
    (output4.TEXT_HEADER, Format("Nastran OUTPUT4", _on_text(output4.read_text), True)),
    (dmig.HEADER, Format("Nastran DMIG", _on_text(dmig.read_dmig), True)),
]


def format_of(source: Source) -> Format:
    head, suffix = source.head(65536), source.path.suffix.lower()
    if head.startswith(petsc.MAGIC):
        return Format("PETSc", lambda source: petsc.read_petsc(source.read()))
    if head.startswith(b"\x93NUMPY"):
        return Format("NumPy", _npy)
    if output4.is_binary(head):
        return Format("Nastran OUTPUT4", lambda source: output4.read_binary(source.read()), True)
    if head.startswith(b"PK\x03") or suffix == ".npz":
        return Format("NumPy archive", read_npz, True)
    text = ""
    with suppress(UnicodeDecodeError):
        text = text_of(Source(source.path, head[: len(head) // 4 * 4] or head))
    matlab = head.startswith(b"MATLAB") and b"\0" in head
    for pattern, found in [] if matlab else _TEXT_FORMATS:
        if (pattern.match if pattern is output4.TEXT_HEADER else pattern.search)(text):
            return found
    if matlab or suffix in (".mat", ".h5", ".hdf5"):  # Version 4 has no header.
        return Format("MATLAB", read_matlab, True)
    return PLAIN


def looks_like_a_matrix(source: Source) -> bool:
    if format_of(source) is not PLAIN:
        return True
    head = source.head()
    return bool(head) and len(head.translate(None, b"0123456789+-.,;eE \t\r\n")) < 0.2 * len(head)
