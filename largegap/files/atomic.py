"""Write a file or a folder whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from largegap._command import unwinding
from largegap.errors import FileError


@contextmanager
def _draft(path: str | PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield the real target and an unused name beside it, which is cleared away afterwards."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".largegap-{secrets.token_hex(6)}"
    with unwinding():
        try:
            yield target, draft
        except OSError as error:
            raise FileError(f"cannot write {path}: {error.strerror or error}") from error
        finally:
            if os.path.isdir(draft):
                shutil.rmtree(draft, ignore_errors=True)
            elif os.path.exists(draft):
                draft.unlink()


def require_writable(path: str | PathLike[str], folder: bool = False) -> None:
    """Find out now, and not after a long computation, whether a path can be written."""
    with _draft(path) as (target, draft):
        if target.exists() and not (target.is_dir() if folder else target.is_file()):
            raise FileError(
                f"cannot write {path}: it exists, and is not a {'folder' if folder else 'file'}"
            )
        if target.exists() and not os.access(target, os.W_OK):
            raise FileError(f"cannot write {path}: it is read-only")
        draft.touch(exist_ok=False)


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[BinaryIO]:
    require_writable(path)
    with _draft(path) as (target, draft):
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def replacing_folder(path: str | PathLike[str]) -> Iterator[Path]:
    with _draft(path) as (target, draft), _draft(path) as (_, old):
        draft.mkdir()
        yield draft
        try:
            if target.exists():
                target.rename(old)
            draft.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
