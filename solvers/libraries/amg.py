"""GMRES, preconditioned by algebraic multigrid."""

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..errors import BackendError, SolveError
from ..interface import Array, Pencil, Sparse
from ..operators import growth_rate
from ..quadratic import Quadratic
from ..tall.space import Space
from .gmres import Gmres
from .multigrid import Hierarchy, LeastSquaresCommutator, Operator

# A hierarchy serves the shifts whose modulus is within this ratio of its own.
_REUSE = 6.0


@dataclass(frozen=True, eq=False)
class AMG:
    """GMRES with a PyAMG preconditioner, for models whose factors would not fit.

    Parameters
    ----------
    tolerance
        The true relative residual to reach, unless the caller needs less.
    max_iterations
        For each right-hand side. A solve that needs more raises an error.
    near_null_space
        Vectors that A nearly annihilates, as n x k columns: the rigid-body modes in elasticity.
        They select smoothed aggregation.
    """

    tolerance: float = 1e-10
    max_iterations: int = 600
    near_null_space: Array | None = None
    quadratic = True

    def __call__(self, pencil: Pencil) -> "_Solver":
        return _Solver(pencil, self)


class _Solver:
    name = "amg"

    def __init__(self, pencil: Pencil, options: AMG) -> None:
        import pyamg  # noqa: F401  (Fail here if it is missing.)

        if not (0 < options.tolerance < 1 and options.max_iterations >= 1):
            raise BackendError("AMG needs a tolerance between 0 and 1, and at least one iteration")
        self.pencil, self.options = pencil, options
        self.states = n = pencil.size - pencil.constraints
        self._A, self._E = (M[:n, :n] if pencil.constraints else M for M in (pencil.A, pencil.E))
        self._candidates = None
        if options.near_null_space is not None:
            vectors = np.array(options.near_null_space, dtype=float)
            if vectors.shape[:1] != (n,) or not np.isfinite(vectors).all():
                raise BackendError(
                    f"near_null_space must have {n} finite rows, not {vectors.shape}"
                )
            self._candidates = vectors.reshape(n, -1)
        self._hierarchies: WeakValueDictionary[float, Hierarchy] = WeakValueDictionary()
        linear = not isinstance(pencil, Quadratic)
        self._growth = growth_rate(self._A, self._E, Space(n)) if linear else 0.0
        self.schur = None
        if pencil.constraints:
            diagonal = abs(self._E.diagonal())
            diagonal[diagonal == 0] = diagonal.max()
            self.schur = LeastSquaresCommutator(-pencil.A[n:, :n], diagonal)

    def factorize(self, shift: complex) -> "_Factors":
        wanted = max(float(abs(shift)), 2 * self._growth)
        for built, hierarchy in self._hierarchies.items():
            if built / _REUSE <= wanted <= built * _REUSE:
                return _Factors(self, shift, hierarchy, built)
        matrix = self.pencil.at(wanted)[: self.states, : self.states]
        if not matrix.diagonal().all():
            raise SolveError(
                f"multigrid does not apply at shift {shift:.6g}: the pencil has zeros on its "
                "diagonal. Use a direct solver, such as superlu"
            )
        hierarchy = Hierarchy(sp.diags_array(np.sign(matrix.diagonal())) @ matrix, self._candidates)
        self._hierarchies[wanted] = hierarchy
        return _Factors(self, shift, hierarchy, wanted)

    def signs(self, shift: float) -> Array:
        return np.asarray(np.sign(self.pencil.at(shift).diagonal()[: self.states]))


class _Factors:
    def __init__(self, solver: _Solver, shift: complex, hierarchy: Hierarchy, built: float) -> None:
        self._solver, self._shift, self._hierarchy = solver, shift, hierarchy
        self._signs = solver.signs(built)
        self._matrix = solver.pencil.at(shift)
        # Constraint rows are weighed like the others, or GMRES would ignore them at large shifts.
        sizes = abs(self._matrix) @ np.ones(solver.pencil.size)
        self._norm = float(sizes[: solver.states].max())
        self._weights = np.ones(solver.pencil.size)
        typical = np.median(abs(self._matrix.diagonal()[: solver.states]))
        self._weights[solver.states :] = typical / sizes[solver.states :]
        self.nbytes = hierarchy.nbytes + self._matrix.data.nbytes
        self.iterations = 0

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self.solve_within(rhs, transpose, 0.0)

    def solve_within(self, rhs: Array, transpose: bool, tolerance: float) -> Array:
        tolerance = max(tolerance, self._solver.options.tolerance)
        matrix = self._matrix.T if transpose else self._matrix
        preconditioner = self._preconditioner(matrix, transpose)
        return np.transpose([self._gmres(matrix, preconditioner, b, tolerance) for b in rhs.T])

    def _preconditioner(self, matrix: Sparse, transpose: bool) -> Operator:
        def cycle(rhs: Array) -> Array:
            if transpose:
                return np.asarray(self._signs * self._hierarchy.cycle(rhs, True))
            return self._hierarchy.cycle(self._signs * rhs, False)

        schur, n = self._solver.schur, self._solver.states
        return schur.preconditioner(matrix[:n, :n], cycle) if schur else cycle

    def _gmres(self, matrix: Sparse, precondition: Operator, b: Array, tolerance: float) -> Array:
        weights, states = self._weights, self._solver.states
        gmres = Gmres(
            Space(len(b)),
            lambda x: weights * (matrix @ x),
            lambda y: precondition(y / weights),
            lambda x: self._norm * float(np.linalg.norm(x[:states])),
            self._solver.options.max_iterations,
        )
        x, residual, used, converged = gmres.solve((weights * b).astype(matrix.dtype), tolerance)
        self.iterations += used
        if converged:
            return x
        raise SolveError(
            f"GMRES stopped at shift {self._shift:.6g} with a relative residual of "
            f"{residual:.1e} after {used} iterations. Try a direct solver such as superlu, or "
            "AMG(max_iterations=..., near_null_space=...)"
        )
