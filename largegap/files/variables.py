"""What every reader returns, and the limits that they share."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import scipy.sparse as sp

from largegap.errors import FileError, FileWarning, ModelError
from largegap.model.matrices import MOST_ENTRIES
from largegap.solvers.errors import LargeGapError, OutOfMemoryError
from largegap.solvers.interface import Sparse

# Names, with a dot after each enclosing struct, and for each a function that reads it. A variable
# that is never asked for may be anything at all.
Variables: TypeAlias = dict[str, Callable[[], Any]]

FORMAT_NAME, FORMAT_VERSION = "largegap_format", 1
# The field that marks a struct as made from a MATLAB object.
OBJECT = "(object)"
MOST_ROWS = 100_000_000
# Deflate cannot compress by more than this.
MOST_COMPRESSION = 1032


class _BadModel(FileError, ModelError):
    """The matrices in a file make no model. It may be damaged, or the model may be wrong."""


def require_size(
    name: str, shape: Sequence[int], entries: int | None = None, room: float = math.inf
) -> None:
    """Refuse a matrix past the limits, or with more entries than the file has room for."""
    entries = math.prod(shape) if entries is None else entries
    size = " x ".join(map(str, shape))
    if min(*shape, entries, 0) < 0 or entries > room:
        raise FileError(
            f"{name} claims to be {size} with {entries:,} entries, more than the file holds: "
            "it is truncated or damaged"
        )
    if max(shape, default=0) > MOST_ROWS or entries > MOST_ENTRIES:
        raise FileError(
            f"{name} is {size}, past the limit of {MOST_ROWS:,} rows and {MOST_ENTRIES:,} entries"
        )


def checked_sparse(name: str, matrix: Sparse) -> Sparse:
    """Check the indices, which SciPy would otherwise follow out of bounds."""
    require_size(name, matrix.shape, matrix.nnz)
    if matrix.format != "coo":
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
            raise ValueError(f"the index pointers of {name} decrease")
    return sp.csc_array(matrix)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every error. Parsers raise all sorts of things on damaged input."""
    try:
        yield
    except LargeGapError as error:
        kind = _BadModel if type(error) is ModelError else type(error)
        raise kind(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    except MemoryError as error:
        raise OutOfMemoryError(f"out of memory while reading {path}") from error
    except Exception as error:
        if isinstance(error, ImportError | FileWarning):
            raise
        if isinstance(error, OSError) and error.filename:
            raise FileError(f"cannot read {path}: {error.strerror}") from error
        cause = " ".join(str(error).split()) or type(error).__name__
        raise FileError(f"{path} is truncated or damaged: {cause}") from error
