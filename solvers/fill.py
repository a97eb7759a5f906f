"""Predict the size of a sparse LU factorization, before paying for an ordering."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .errors import OutOfMemoryError
from .interface import Pencil, Sparse
from .memory import address_space, available_bytes

# Entries of L + U for each squared separator, and operations for each cubed top separator, as
# nested dissection gives them on 2D and 3D meshes.
_FILL, _WORK = 3.6, 14.0
# A real entry with its share of the indices.
_BYTES_PER_ENTRY = 10
# A vertex with this many times the usual neighbours is eliminated last, and shapes no separator.
_HUB = 30
# On a 2D mesh the square of the top separator is below this many times the edges.
_FLAT = 1.0
# A 3D mesh has more neighbours to a vertex than this.
_NETWORK = 5.0
# Under ``ulimit -v`` a factorization reserves this many times its size, and the libraries crash
# unless this many bytes are left beside that.
_RESERVED, _HEADROOM = 2.0, 60e6
# The system's own OpenBLAS wants this much more, and waits for it for ever.
_SYSTEM_BLAS = 140e6
# What METIS takes for each edge and vertex, with all its coarser graphs.
_METIS_BYTES = 100


class Fill(NamedTuple):
    """Predictions for a real shift, and whether the graph is like a 2D mesh, with no hubs."""

    entries: float
    operations: float
    flat: bool = False

    def bytes(self, shift: complex = 0.0) -> float:
        return self.entries * (_BYTES_PER_ENTRY + 8 * bool(shift.imag))


_known: WeakKeyDictionary[Pencil, Fill] = WeakKeyDictionary()


def predict(pencil: Pencil) -> Fill:
    """Take the middle level of a breadth-first search for the top separator."""
    if pencil not in _known:
        graph = _without_hubs(pencil.graph)
        width, sizes = _level_width(graph), (graph.shape[0], graph.nnz)
        flat = graph is pencil.graph and width**2 <= _FLAT * graph.nnz
        network = not flat and 0 < graph.nnz < _NETWORK * graph.shape[0]
        if network or from_separator(*sizes, width).bytes(1j) > available_bytes() / 2:
            # Levels overrate the separators of tree-like networks, so check before refusing.
            width = min(width, _bisection_width(graph))
        _known[pencil] = from_separator(*sizes, width)._replace(flat=flat)
    return _known[pencil]


def require_fit(pencil: Pencil, shift: complex, name: str, halved: bool = False) -> None:
    """Refuse a factorization that cannot fit. It is ``halved`` if it keeps one triangle."""
    room = min(available_bytes(), (address_space() - _headroom(name)) / _RESERVED)
    if pencil.size**2 * 16 > room and predict(pencil).bytes(shift) / (1 + halved) > room:
        raise shortage(pencil, shift, name)


def _headroom(name: str) -> float:
    return _HEADROOM + _SYSTEM_BLAS * (name in ("umfpack", "mumps"))


def shortage(pencil: Pencil, shift: complex, name: str) -> OutOfMemoryError:
    needed = predict(pencil).bytes(shift)
    if address_space() < available_bytes() + _HEADROOM:
        needed = _RESERVED * needed + _headroom(name)
    return OutOfMemoryError(
        f"out of memory: a {name} factorization of {pencil.size:,} unknowns needs about "
        f"{needed / 1e9:.2g} GB, and {available_bytes() / 1e9:.2g} GB is free; allow more, or use "
        "the amg solver, or mumps on several machines"
    )


def from_separator(vertices: int, edges: int, width: int) -> Fill:
    n = max(vertices, 2)
    # Each bisection doubles the separators and shrinks them as the top one scales with n.
    exponent = np.log(width) / np.log(n)
    squares = width**2 * (2.0 ** ((1 - 2 * exponent) * np.arange(np.log2(n)))).sum()
    entries = min(_FILL * squares, n**2) + edges + n
    return Fill(float(entries), float(_WORK * width**3 + entries))


def _without_hubs(graph: Sparse) -> Sparse:
    degree = np.diff(graph.indptr)
    ordinary = np.flatnonzero(degree <= _HUB * max(degree.mean(), 1))
    return graph if len(ordinary) == len(degree) else sp.csr_array(graph[ordinary][:, ordinary])


def _level_width(graph: Sparse) -> int:
    graph = graph.astype(float)
    start = int(np.argsort(np.diff(graph.indptr), kind="stable")[graph.shape[0] // 2])
    for _ in range(2):  # The second search starts from the rim.
        order, parents = breadth_first_order(graph, start)
        start = order[-1]
    rank = np.empty(graph.shape[0], dtype=int)
    rank[order] = np.arange(len(order))
    half = len(order) // 2
    # The vertices that wait in the queue when half have been visited.
    return max(1, int(np.searchsorted(rank[parents[order[1:]]], half)) - half)


@contextmanager
def running_metis(graph: Sparse) -> Iterator[None]:
    """It prints a report of its own if it runs out of memory, so see to that beforehand."""
    needed = _METIS_BYTES * (graph.nnz + graph.shape[0])
    short = OutOfMemoryError(
        f"out of memory: ordering {graph.shape[0]:,} unknowns needs about {needed / 1e9:.2g} GB, "
        f"and {available_bytes() / 1e9:.2g} GB is free; allow more, or use the amg solver"
    )
    if needed > available_bytes():
        raise short
    try:
        yield
    except RuntimeError as error:
        raise short from error


def _bisection_width(graph: Sparse) -> int:
    try:
        import pymetis
    except ImportError:
        return int(graph.shape[0])
    neighbours = pymetis.CSRAdjacency(graph.indptr.astype(int), graph.indices.astype(int))
    with running_metis(graph):
        side = np.array(pymetis.part_graph(2, neighbours)[1], dtype=float)
    return max(1, int(np.count_nonzero((graph @ side > 0) & (side == 0))))
