"""``σ²M + σD + K`` as a pencil, and as a linear one for the backends that know no other."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .interface import Array, Backend, Factors, Pencil, Solver, Sparse, compact, name_of, release


class Quadratic(Pencil):
    """``A`` is −K and ``E`` is M. A backend gets one only if it has ``quadratic = True``."""

    D: Sparse

    def __init__(self, A: Sparse, E: Sparse, D: Sparse, constraints: int = 0) -> None:
        super().__init__(A, E, constraints)
        object.__setattr__(self, "D", compact(D))

    @property
    def matrices(self) -> tuple[Sparse, ...]:
        return self.A, self.E, self.D

    @cached_property
    def _merged(self) -> Sparse:
        """The pattern, with −K in the real part and M in the imaginary part."""
        merged = sp.csc_array(self.A + 1j * self.E)
        if self.D.nnz:  # A trace of D keeps its places, and changes no other entry.
            merged = sp.csc_array(merged + 1e-300 * (self.D != 0))
        merged.sum_duplicates()
        return merged

    @cached_property
    def _damping(self) -> Array:
        merged = self._merged
        ones = sp.csc_array((np.ones(merged.nnz), merged.indices, merged.indptr), merged.shape)
        (aligned := sp.csc_array(self.D + 1j * ones)).sum_duplicates()
        return np.array(aligned.data.real)

    def at(self, shift: complex) -> Sparse:
        merged = self._merged
        values = shift * (shift * merged.data.imag + self._damping) - merged.data.real
        return sp.csc_array((values, merged.indices, merged.indptr), shape=merged.shape)

    def terms(self, shift: complex) -> list[tuple[complex, Sparse]]:
        return [(-1.0, self.A), (shift, self.D), (shift**2, self.E)]

    def linear(self, shift: complex) -> Pencil:
        """Return a real linear pencil that has the same matrix at this one shift."""
        A, E = abs(shift) ** 2 * self.E + self.A, 2 * shift.real * self.E + self.D
        return Pencil(A, E, self.constraints)


def bind(backend: Backend, pencil: Pencil) -> Solver:
    if isinstance(pencil, Quadratic) and not getattr(backend, "quadratic", False):
        return _ShiftByShift(backend, pencil)
    return backend(pencil)


class _ShiftByShift:
    """A plug-in, bound anew at each shift."""

    def __init__(self, backend: Backend, pencil: Quadratic) -> None:
        self._backend, self._pencil, self._solvers = backend, pencil, list[Solver]()
        self.name = getattr(backend, "__name__", type(backend).__name__)

    def factorize(self, shift: complex) -> Factors:
        solver = self._backend(self._pencil.linear(shift))
        self.name = name_of(solver)
        if hasattr(solver, "release"):
            self._solvers.append(solver)
        return solver.factorize(shift)

    def release(self) -> None:
        while self._solvers:
            release(self._solvers.pop())
