"""Choose a backend from the size, the predicted fill and the memory available."""

import logging
import math
from copy import copy
from dataclasses import dataclass

from .availability import problem_with
from .errors import OutOfMemoryError, SolveError
from .fill import predict
from .interface import Array, Backend, Factors, Pencil, Solver, release
from .libraries import rslab, superlu
from .libraries.amg import AMG
from .libraries.pardiso import Pardiso
from .libraries.rslab import Rslab
from .libraries.superlu import SuperLU
from .libraries.umfpack import Umfpack
from .memory import available_bytes
from .quadratic import Quadratic

log = logging.getLogger(__name__)

# Below this many unknowns any direct solver is done before the others are loaded.
_TINY = 2000
# Operations in one factorization above which each of these repays its slower solves and its load.
_RSLAB_FROM, _PARDISO_FROM, _UMFPACK_FROM = 1e8, 2e9, 1e10
# On a flat mesh SuperLU needs no nested dissection, and keeps up for this many times the work.
_FLAT_DISCOUNT = 20
# A whole reduction by multigrid costs as much as this many operations of a factorization for each
# entry of the pencil. Constraints make it that many times dearer again.
_MULTIGRID_WORK = {"superlu": 6e4, "umfpack": 1.5e5, "pardiso": 2.5e5, "rslab": 2.5e5}
_CONSTRAINED = 30
# A complex factorization may take this share of the memory; the bases need the rest.
_SHARE_OF_MEMORY = 0.7
_MULTIGRID = AMG()
_DIRECT: dict[str, Backend] = {"superlu": SuperLU(), "umfpack": Umfpack(), "pardiso": Pardiso()}


@dataclass(frozen=True)
class Auto:
    """Pick among the installed backends, and fall back from multigrid to a direct one that fits.

    Parameters
    ----------
    memory
        Bytes that factorizations may use; by default, most of what is available.
    """

    memory: float | None = None
    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        memory = _SHARE_OF_MEMORY * available_bytes() if self.memory is None else self.memory
        return _Solver(pencil, memory)


def _works(backend: Backend) -> bool:
    try:
        return not problem_with(backend)
    except OutOfMemoryError:  # Another may need less.
        return False


def _direct(pencil: Pencil) -> tuple[str, Backend]:
    fill = predict(pencil)
    operations = fill.operations / (_FLAT_DISCOUNT if fill.flat else 1)
    if pencil.entries > superlu.MOST_ENTRIES:
        operations = math.inf
    if operations > _PARDISO_FROM and _works(Pardiso()):
        return "pardiso", Pardiso()
    work = max(operations, fill.operations * pencil.symmetric)  # LDLᵀ pays on a flat mesh too.
    if work > _RSLAB_FROM and rslab.takes(pencil) and _works(Rslab()):
        return "rslab", Rslab()
    if operations > _UMFPACK_FROM and _works(Umfpack()):
        return "umfpack", Umfpack()
    return "superlu", SuperLU()


class _Solver:
    def __init__(self, pencil: Pencil, memory: float) -> None:
        self._pencil, self._memory = pencil, memory
        self._failed = frozenset[str]()
        self._fallback: Backend | None = None
        if pencil.size < _TINY and 16 * pencil.size**2 <= memory:
            self._use(SuperLU(), f"{pencil.size:,} unknowns are few")
            return
        fill = predict(pencil)
        name, direct = _direct(pencil)
        size = f"a factorization is predicted at {fill.bytes() / 1e6:,.0f} MB"
        multigrid = (
            _MULTIGRID_WORK[name] * pencil.A.nnz * (_CONSTRAINED if pencil.constraints else 1)
        )
        if name == "superlu" and pencil.entries > superlu.MOST_ENTRIES:
            self._use(AMG(), f"{pencil.entries:,} entries are more than SuperLU takes")
            return
        cheap = fill.bytes(1j) <= memory and fill.operations <= multigrid
        # Multigrid suits a structure only with its rigid-body modes, which the user must give.
        if cheap or isinstance(pencil, Quadratic) or problem_with(_MULTIGRID):
            self._use(direct, f"{size} and {fill.operations:.0e} operations")
            return
        if fill.bytes() <= memory:
            self._fallback = direct
        if fill.bytes(1j) > memory:
            self._use(AMG(), f"{size}, twice that if complex, of {memory / 1e6:,.0f} MB to spare")
        else:
            self._use(AMG(), f"{size} and {fill.operations:.0e} operations, dearer than multigrid")

    def _use(self, backend: Backend, reason: str) -> None:
        self.inner: Solver = backend(self._pencil)
        self.name, self.reason = getattr(self.inner, "name", ""), reason
        self.concurrent = getattr(self.inner, "concurrent", False)
        log.info("solver %s: %s", self.name, reason)

    def factorize(self, shift: complex) -> Factors:
        return _Guarded(self, shift) if self.name == "amg" else self.inner.factorize(shift)

    def safer(self) -> "_Solver | None":
        """Try the same library more carefully, and then the others that are installed."""
        successor = copy(self)
        if inner := getattr(self.inner, "safer", lambda: None)():
            successor.inner, successor.reason = inner, getattr(inner, "reason", "")
            return successor
        successor._failed = self._failed | {self.name}
        if predict(self._pencil).bytes(1j) <= self._memory:
            for name, backend in _DIRECT.items():
                if name not in successor._failed and _works(backend):
                    successor._use(backend, f"{self.name} failed")
                    return successor
        return None

    def fall_back(self, error: SolveError) -> None:
        if self._fallback is None:
            raise OutOfMemoryError(
                f"No direct factorization fits in {self._memory / 1e6:,.0f} MB (one needs about "
                f"{predict(self._pencil).bytes(1j) / 1e6:,.0f} MB), and multigrid failed: "
                + str(error).split(". ")[0]
            ) from error
        if self.name == "amg":
            self._use(self._fallback, f"multigrid failed ({str(error).split('. ')[0]})")
            self.concurrent = False  # A guarded factorization is replaced in the middle of a solve.

    def release(self) -> None:
        release(self.inner)


class _Guarded:
    """Multigrid at one shift, which becomes a direct factorization if it fails."""

    def __init__(self, solver: _Solver, shift: complex) -> None:
        self._solver, self._shift, self.iterations = solver, shift, 0
        try:
            self._factors = solver.inner.factorize(shift)
        except SolveError as error:
            self._replace(error)

    def _replace(self, error: SolveError) -> None:
        self._solver.fall_back(error)
        self._factors = self._solver.inner.factorize(self._shift)

    @property
    def nbytes(self) -> int:
        return self._factors.nbytes

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self.solve_within(rhs, transpose, 0.0)

    def solve_within(self, rhs: Array, transpose: bool, tolerance: float) -> Array:
        if iterative := getattr(self._factors, "solve_within", None):
            try:
                x: Array = iterative(rhs, transpose, tolerance)
            except SolveError as error:
                self._replace(error)
            else:
                self.iterations = getattr(self._factors, "iterations", 0)
                return x
        return self._factors.solve(rhs, transpose)

    def release(self) -> None:
        release(self._factors)
