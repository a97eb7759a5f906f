"""Files on disk or in an archive, behind one interface. Nothing is ever unpacked to disk."""

import gzip
import io
import stat
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

from largegap.errors import FileError

# A gzipped file, or all of an archive, may expand to this many bytes.
MOST_BYTES = 8_000_000_000
_MOST_MEMBERS = 10_000
_GZIP, _PIECE = b"\x1f\x8b", 1 << 24


@dataclass(frozen=True)
class Source:
    """A file, or with ``data`` the member of an archive."""

    path: Path
    data: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.data is None else len(self.data)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.data is None else io.BytesIO(self.data)

    def read(self) -> bytes:
        return self.path.read_bytes() if self.data is None else self.data

    def head(self, count: int = 4096) -> bytes:
        """Return the first bytes, from behind any gzip."""
        with self.open() as file:
            zipped = file.read(2) == _GZIP
            file.seek(0)
            return gzip.open(file).read(count) if zipped else file.read(count)

    def expanded(self) -> "Source":
        with self.open() as file:
            if file.read(2) != _GZIP:
                return self
            file.seek(0)
            return Source(self.path, _read_at_most(gzip.open(file), MOST_BYTES))


def files_in(folder: Path) -> list[Source]:
    paths = sorted(folder.iterdir())
    return [Source(p) for p in paths if p.name[0] != "." and (p.is_file() or not p.exists())]


def is_archive(source: Source) -> bool:
    head = source.head()
    if head.startswith(b"PK"):
        with source.open() as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        return source.path.suffix != ".npz" and not all(name.endswith(".npy") for name in names)
    return head[257:262] == b"ustar" or head.startswith((b"BZh9", b"\xfd7zXZ"))


def folders_in(archive: Source) -> list[list[Source]]:
    """Read a zip or tar archive into memory, and return the files of each folder in it."""
    folders: dict[PurePosixPath, list[Source]] = defaultdict(list)
    room = MOST_BYTES
    with archive.open() as file:
        members = _zip_members if archive.head(2) == b"PK" else _tar_members
        for count, (name, size, content) in enumerate(members(file)):
            if size > room or count >= _MOST_MEMBERS:
                raise FileError(
                    f"it is past the limit of {MOST_BYTES:,} bytes or {_MOST_MEMBERS:,} files"
                )
            place = PurePosixPath(name.replace("\\", "/"))
            if content is None:
                raise FileError(f"{name} is a link or a device, and none is followed")
            room -= len(data := _read_at_most(content, size))
            if not place.name.startswith(".") and "__MACOSX" not in place.parts:
                folders[place.parent].append(Source(archive.path / place.name, data))
    return list(folders.values())


def _zip_members(file: BinaryIO) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            content = archive.open(member)  # A damaged name fails here.
            if not member.is_dir():
                link = stat.S_ISLNK(member.external_attr >> 16)
                yield member.filename, member.file_size, None if link else content


def _tar_members(file: BinaryIO) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with tarfile.open(fileobj=file) as archive:
        for member in archive:
            if not member.isdir():
                content = archive.extractfile(member) if member.isreg() else None
                yield member.name, member.size, content
        # tarfile takes a damaged header for the end. The rest must be padding, with its checksum.
        assert archive.fileobj is not None
        archive.fileobj.seek(archive.offset)
        if (rest := archive.fileobj.read(_PIECE)).strip(b"\0") or not rest:
            raise ValueError("the archive ends early")


def _read_at_most(file: IO[bytes] | gzip.GzipFile, limit: int) -> bytes:
    data = io.BytesIO()
    while piece := file.read(_PIECE):
        data.write(piece)
        if data.tell() > limit:
            raise FileError(f"the file expands past the limit of {limit:,} bytes")
    return data.getvalue()
