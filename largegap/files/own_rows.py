"""Read a model from PETSc binary files under MPI, each rank only its own rows."""

import mmap
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largegap.errors import FileError, warn_of_file
from largegap.files.loading import Reading
from largegap.files.locating import Found, locate
from largegap.files.names import role_of
from largegap.files.options import Options
from largegap.files.programs.petsc import MAGIC, Stored, holds_several, stored_in
from largegap.files.sources import Source
from largegap.files.variables import reading
from largegap.model.matrices import dense, dimensions
from largegap.model.system import with_names
from largegap.solvers.errors import LargeGapError
from largegap.solvers.interface import Array
from largegap.solvers.tall.ranks import Ranks

_HEAD = 32
_NAMES = "input_names", "output_names"


class Plan(NamedTuple):
    """The object for each role, the others by name, and the files that name the ports."""

    used: dict[str, Stored]
    unused: dict[str, Stored]
    names: dict[str, Path]


class NotByRows(LargeGapError):
    """The files may hold a model, but not one that can be read in this way."""


class NotFromPetsc(NotByRows):
    """None of them is in PETSc's format."""


def planned(path: Path, options: Options) -> Plan:
    """Look at the headers alone."""
    with reading(path), ExitStack() as opened:
        given = {name: role_of(role) or role for role, name in options.names.items() if name}
        if path.is_file() and holds_several(_head(path), path.stat().st_size):
            found = Found(Source(path), {}, {}, path.name)
        else:
            found = locate(path, given, opened)
        files = {name: sources[0].path for name, sources in (found.beside | found.files).items()}
        objects = _objects(found.container.path) if found.container else {}
        objects |= {name: it for name, file in files.items() if (it := _objects(file).get(""))}
    refused = {role_of(role) for role, name in options.names.items() if not name}
    roles = {name: role_of(name) for name in [*objects, *found.files] if name not in found.beside}
    taken = {*given.values(), *refused}
    roles = {name: role for name, role in roles.items() if role not in taken} | given
    roles = {name: role for name, role in roles.items() if role and name not in options.ignore}
    names = {role: files[name] for name, role in roles.items() if role in _NAMES}
    roles = {
        name: "E" if role == "M" else role for name, role in roles.items() if role not in _NAMES
    }
    plain = Options(options.names, collocated=options.collocated, ignore=options.ignore)
    if (
        not roles.keys() <= objects.keys()
        or not {"A"} <= set(roles.values()) <= set("ABCDE")
        or len(set(roles.values())) < len(roles)
        or replace(options, form=None, mirror=None) != plain
        or options.form == "second-order"
    ):
        raise (NotByRows if objects else NotFromPetsc)(
            f"{path}: ranks share only a first-order model in plain PETSc binary files, with one "
            "each of A, B and C, and perhaps E and D. Of the flags for reading, it takes --var, "
            "--ignore, --mirror and --collocated"
        )
    unused = {n: it for n, it in objects.items() if n not in roles and n not in options.ignore}
    return Plan({str(role): objects[name] for name, role in roles.items()}, unused, names)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _objects(path: Path) -> dict[str, Stored]:
    if not (path.is_file() and _head(path).startswith(MAGIC)):
        return {}
    with reading(path), path.open("rb") as file:
        return stored_in(memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)))


def read_own_rows(path: Path, options: Options, ranks: Ranks) -> Reading:
    from largegap.model.distributed.assembly import Given, assembled
    from largegap.solvers.distributed.communicator import Communicator
    from largegap.solvers.distributed.layout import Layout

    assert isinstance(ranks, Communicator)
    used, unused, names = planned(path, options)
    n = used["A"].shape[0]
    layout = Layout(ranks, n // ranks.count + (ranks.own < n % ranks.count))
    own = slice(layout.start, layout.start + layout.rows)

    def rows(role: str) -> sp.csr_array:
        before = ranks.gather(used[role].entries_in(own))[: ranks.own]
        return used[role].rows(own, sum(before))

    def square(role: str) -> sp.csr_array:
        if used[role].shape != (n, n):
            raise FileError(f"{role} must be {n} x {n}, but is {dimensions(used[role])}")
        matrix = rows(role)
        above, below = sp.triu(matrix, own.start + 1, "csr"), sp.tril(matrix, own.start - 1, "csr")
        filled = np.any(ranks.gather([above.count_nonzero(), below.count_nonzero()]), axis=0)
        if filled[0] == filled[1] or options.mirror is False:
            return matrix
        if options.mirror is None:
            raise FileError(
                f"only one triangle of {role} is filled, as PETSc writes an SBAIJ matrix. Give "
                "--mirror if it is symmetric, or --no-mirror to take it as it is"
            )
        return matrix + layout.transposed(above + below)

    def ports(role: str) -> Array:
        if role not in used:
            raise FileError(f"there is no {role}. Name it with --var {role}=NAME")
        if n not in (shape := used[role].shape):
            raise FileError(f"{role} must have {n} rows or columns, not {dimensions(used[role])}")
        if shape[1] == n and (shape[0] != n or role == "C"):
            return used[role].columns(own).T
        return dense(rows(role))

    with reading(path):
        if options.collocated and "C" in used:
            raise FileError("there is a C, so --collocated is not needed. Ignore it with --var C=")
        A, E, B = square("A"), square("E") if "E" in used else None, ports("B")
        C, D = (
            B.T if options.collocated else ports("C").T,
            used["D"].whole() if "D" in used else None,
        )
        labels = [
            names[side].read_text().splitlines() if side in names else None for side in _NAMES
        ]
    for name, other in unused.items():
        if other.shape == (n, n):
            warn_of_file(
                f"{name} is not used, but could be a mass. If so, choose with --var E={name}. To "
                f"leave it out, give --ignore {name}"
            )
    system = assembled(layout, Given(A, B, C, E, D), (used["A"], used.get("E")))
    system = with_names(system, labels[0], labels[1], system.order > n)
    equation = (
        f"first order: {'E ' * ('E' in used)}x' = A x + B u, y = C x{' + D u' * ('D' in used)}"
    )
    return Reading(system, "PETSc", equation, {}, None, list(unused))
