"""Files on disk or in an archive, behind one interface. Nothing is unpacked to disk."""

import gzip
import io
import stat
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from largegap.errors import FileError

# A gzipped file, or all of an archive, may expand to this many bytes.
MOST_BYTES = 8_000_000_000
_MOST_MEMBERS = 10_000
# The bytes that tell a file's format, and how many of those are kept for a tar file's members.
HEAD, _KEPT_HEADS = 65536, 1 << 24
_GZIP, _PIECE = b"\x1f\x8b", 1 << 22


class Member(NamedTuple):
    """A file in an archive. ``head`` is its beginning, if that is dear to read again."""

    size: int
    open: Callable[[], IO[bytes]]
    head: bytes = b""


@dataclass(frozen=True)
class Source:
    """A file on disk, the ``member`` of an archive, or with ``data`` one in memory."""

    path: Path
    data: bytes | None = field(default=None, repr=False, compare=False)
    member: Member | None = field(default=None, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def size(self) -> int:
        if self.member:
            return self.member.size
        return self.path.stat().st_size if self.data is None else len(self.data)

    def open(self) -> IO[bytes]:
        if self.member:
            return self.member.open()
        return self.path.open("rb") if self.data is None else io.BytesIO(self.data)

    def read(self) -> bytes:
        with self.open() as file:
            return file.read()

    def head(self, count: int = 4096) -> bytes:
        """Return the first bytes, from behind any gzip."""
        known = self.member.head if self.member else b""
        if known and len(known) >= min(count, self.size) and not known.startswith(_GZIP):
            return known[:count]
        with self.open() as file:
            zipped = file.read(2) == _GZIP
            file.seek(0)
            return gzip.open(file).read(count) if zipped else file.read(count)

    def contains(self, word: bytes) -> bool:
        """Look for a word, in either case, a piece at a time."""
        with self.expanded().open() as file:
            while piece := file.read(_PIECE) + file.readline(_PIECE):
                if word.lower() in piece.lower():
                    return True
        return False

    def expanded(self) -> "Source":
        """Return a source that is cheap to read at any place, and is not gzipped."""
        if self.member:
            return Source(self.path, self.read()).expanded()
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


def folders_in(archive: Source, opened: ExitStack) -> list[list[Source]]:
    """Return the files of each folder in a zip or tar archive, to read while it is ``opened``."""
    folders: dict[PurePosixPath, list[Source]] = defaultdict(list)
    room, members = MOST_BYTES, _zip_members if archive.head(2) == b"PK" else _tar_members
    for count, (name, member) in enumerate(members(opened.enter_context(archive.open()))):
        if member is None:
            raise FileError(f"{name} is a link or a device, and none is followed")
        room -= member.size
        if room < 0 or count >= _MOST_MEMBERS:
            raise FileError(
                f"it is past the limit of {MOST_BYTES:,} bytes or {_MOST_MEMBERS:,} files"
            )
        place = PurePosixPath(name.replace("\\", "/"))
        if not place.name.startswith(".") and "__MACOSX" not in place.parts:
            folders[place.parent].append(Source(archive.path / place.name, member=member))
    return list(folders.values())


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, Member | None]]:
    archive = zipfile.ZipFile(file)
    for info in archive.infolist():
        archive.open(info).close()  # A damaged name fails here.
        if not info.is_dir():
            link = stat.S_ISLNK(info.external_attr >> 16)
            yield (
                info.filename,
                None if link else Member(info.file_size, partial(archive.open, info)),
            )


def _tar_members(file: IO[bytes]) -> Iterator[tuple[str, Member | None]]:
    """To go back in a compressed tar file is to start again, so the heads are kept on the way."""
    archive, room = tarfile.TarFile.open(fileobj=file), _KEPT_HEADS
    for info in archive:
        if info.isreg():
            opener = cast(Callable[[], IO[bytes]], partial(archive.extractfile, info))
            room -= len(head := opener().read(HEAD) if room > 0 else b"")
            yield info.name, Member(info.size, opener, head)
        elif not info.isdir():
            yield info.name, None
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
