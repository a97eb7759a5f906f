"""The contract between the algorithms and a linear solver.

A backend is any callable of this shape::

    solver = backend(pencil)
    factors = solver.factorize(shift)
    x = factors.solve(rhs, transpose=False)
    factors.nbytes

The optional extras are listed with :class:`Solver` and :class:`Factors`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # SciPy ships no types for its sparse arrays.


# What the rounding of assembly leaves, beside the sum of a row.
_ASYMMETRY = 1e-13


def compact(matrix: Any) -> Sparse:
    """Return a real matrix in CSC format, with 32-bit indices if they will do."""
    matrix = sp.csc_array(matrix, dtype=float)
    if not matrix.has_canonical_format:
        # SciPy sorts in place when it needs to, which would scramble the values that we share
        # with the caller.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    with suppress(ValueError):
        matrix.indices, matrix.indptr = sp.safely_cast_index_arrays(matrix)
    return matrix


@dataclass(frozen=True, eq=False)
class Pencil:
    """The matrices ``shift * E - A`` for all shifts.

    Attributes
    ----------
    A, E
        Real square matrices, held in CSC format.
    constraints
        How many of the last rows and columns belong to Lagrange multipliers. The pencil is then
        ``[[A, Jᵀ], [J, 0]]``, ``[[E, 0], [0, 0]]``, and J has full row rank.
    """

    A: Sparse
    E: Sparse
    constraints: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "A", compact(self.A))
        object.__setattr__(self, "E", compact(self.E))

    @property
    def size(self) -> int:
        return int(self.A.shape[0])

    @property
    def entries(self) -> int:
        """How many ``shift * E - A`` stores."""
        return int(self._merged.nnz)

    @cached_property
    def _merged(self) -> Sparse:
        # A in the real part and E in the imaginary part: the two cannot cancel.
        merged = sp.csc_array(self.A + 1j * self.E)
        merged.sum_duplicates()
        return merged

    @cached_property
    def graph(self) -> Sparse:
        """The undirected graph of the pencil, without loops, in CSR format."""
        merged = self._merged
        index = merged.indices
        off_diagonal = index != np.repeat(
            np.arange(self.size, dtype=index.dtype), np.diff(merged.indptr)
        )
        edges = sp.csr_array((off_diagonal, index, merged.indptr), merged.shape)
        return edges + edges.T

    def at(self, shift: complex) -> Sparse:
        """Return ``shift * E - A`` in CSC format, with the same sorted pattern at every shift."""
        merged = self._merged
        values = shift * merged.data.imag - merged.data.real
        return sp.csc_array((values, merged.indices, merged.indptr), shape=merged.shape)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every matrix equals its transpose, but for rounding."""
        return all(map(is_symmetric, self.matrices))

    @property
    def matrices(self) -> tuple[Sparse, ...]:
        return self.A, self.E

    def shed(self) -> None:
        """Free what was derived from the matrices. It is made again when it is needed."""
        for name in "_merged", "graph":
            self.__dict__.pop(name, None)

    def permuted(self, order: Array) -> "Pencil":
        return type(self)(*(matrix[order][:, order] for matrix in self.matrices))

    def terms(self, shift: complex) -> list[tuple[complex, Sparse]]:
        """Return the factors and the real matrices whose sum is ``at(shift)``."""
        return [(-1.0, self.A), (shift, self.E)]


def is_symmetric(matrix: Sparse) -> bool:
    x = np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
    return bool((abs(matrix @ x - matrix.T @ x) <= _ASYMMETRY * (abs(matrix) @ x)).all())


class Factors(Protocol):
    """Whatever solves with one ``shift * E - A``.

    Optional: ``release()`` frees memory on eviction; ``iterations`` counts inner iterations;
    ``solve_within(rhs, transpose, tolerance)`` solves to a given relative residual, and is called
    where a loose solution will do; ``rank_bytes`` reports distributed factors.
    """

    @property
    def nbytes(self) -> int:
        """Memory held, for the cache's budget."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for an n x k block, complex just if the shift is. The transpose is plain."""


class Solver(Protocol):
    """A backend bound to one pencil.

    Optional: ``name`` and ``reason`` are reported; ``release()`` frees what the shifts share;
    ``concurrent = True`` allows calls from two threads at once; ``safer()`` returns a slower and
    more careful solver, or None, to take over after a solve has failed its residual check.
    """

    def factorize(self, shift: complex) -> Factors:
        """Prepare ``shift * E - A``. A real shift arrives as a ``float``."""


Backend: TypeAlias = Callable[[Pencil], Solver]


def multipliers(pencil: Pencil) -> Array:
    """Mark the unknowns that have no diagonal entry at any shift, declared constraints or not."""
    return np.asarray(np.all([matrix.diagonal() == 0 for matrix in pencil.matrices], axis=0))


def name_of(solver: Solver) -> str:
    return str(getattr(solver, "name", type(solver).__name__))


def release(holder: object) -> None:
    """Free a solver or its factors early, if they offer that."""
    if method := getattr(holder, "release", None):
        method()
