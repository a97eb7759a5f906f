"""Check the framing of a MATLAB file before SciPy reads it.

SciPy believes the sizes and type codes that it finds: a damaged one can make it allocate
gigabytes, or crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from largegap.errors import FileError
from largegap.files.variables import require_size

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX, _OVERSTATED = 0x800, 64
_VERSION_4_SIZES = (8, 4, 4, 2, 2, 1)


def checked_objects(data: memoryview) -> dict[str, str]:
    """Check the file, and return the class of each variable that is an object."""
    objects = {}
    if len(data) >= 4 and 0 in data[:4]:
        _check_version_4(data)
        return {}
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER - 2 : _HEADER]))
    if order is None:
        raise FileError(
            "this is not a MATLAB file, or it is truncated (from Octave, save with -v7)"
        )
    for kind, body in _elements(data[_HEADER:], order, padded=False):
        if kind == _COMPRESSED:
            kind, body = next(_elements(_inflated(body, order), order))
        if kind != _MATRIX:
            raise ValueError("a variable has an unknown type")
        _check_matrix(body, order)
        parts = [part for _, part in _elements(body, order)]
        if parts and struct.unpack_from(f"{order}I", parts[0])[0] & 0xFF == _OPAQUE:
            objects[bytes(parts[1]).decode("latin-1")] = bytes(parts[3]).decode("latin-1")
    return objects


def _elements(
    data: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element packs its size, its type and its data in eight bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        # Octave overstates an object by the padding of the name of its class.
        if at + 8 + size > len(data) + (_OVERSTATED if kind == _MATRIX else 0):
            raise ValueError("a header claims more than the file holds")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (-size % 8 if padded else 0)


def _inflated(body: memoryview, order: str) -> memoryview:
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
    return memoryview(zlib.decompressobj().decompress(body, size + 16))


def _check_matrix(body: memoryview, order: str) -> None:
    if not body:
        return
    parts = list(_elements(body, order))
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind = flags & 0xFF
    data = [part for code, part in parts if code in _DATA_TYPES]
    children = [part for code, part in parts[len(data) :] if code == _MATRIX]
    if len(data) + len(children) != len(parts) or len(parts[0][1]) != 8:
        raise ValueError("an element has an unknown type")
    for child in children:
        _check_matrix(child, order)
    if kind in (_FUNCTION, _OPAQUE):
        return
    name = bytes(data[2]).decode("latin-1") or "a field"
    shape = struct.unpack(f"{order}{len(data[1]) // 4}i", data[1])
    expected = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4}.get(kind)
    if len(data) != (expected or (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX)):
        raise ValueError(f"{name} has the wrong number of parts")
    if kind == _SPARSE:
        require_size(name, shape, len(data[3]) // 4)
    elif kind in (_CELL, _STRUCT, _OBJECT):
        require_size(name, shape, room=max(1, len(children)))
    else:
        require_size(name, shape, room=max(1, len(data[3])))


def _check_version_4(data: memoryview) -> None:
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] < 5000 else ">"
    at = 0
    while at < len(data):
        code, *shape, imaginary, name = struct.unpack_from(f"{order}5i", data, at)
        size = _VERSION_4_SIZES[code // 10 % 10] * (2 if imaginary and code % 10 != 2 else 1)
        at += 20 + max(name, 0)
        require_size("a variable", shape, room=(len(data) - at) // size)
        at += math.prod(shape) * size
