"""Preconditioners for GMRES: a multigrid cycle, and a block form of it for saddle points."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..interface import Array, Factors, Pencil, Sparse
from .superlu import SuperLU

Operator = Callable[[Array], Array]

# A level this small is solved directly.
_COARSEST = 300
# Classical coarsening needs nearly an M-matrix: at most this share of positive couplings.
_POSITIVE_SHARE = 0.1
# Displacements at a node, by the number of rigid-body modes.
_NODE_SIZES = {3: 2, 6: 3}


class Hierarchy:
    """A V-cycle for a real matrix with a positive diagonal, and for its transpose."""

    def __init__(
        self, matrix: Sparse, near_null_space: Array | None = None, coarsest: int = _COARSEST
    ) -> None:
        import pyamg
        from pyamg.relaxation.relaxation import gauss_seidel

        self._smooth = partial(gauss_seidel, sweep="symmetric")
        matrix = _upwinded(sp.csr_array(matrix))
        matrix.indices, matrix.indptr = sp.safely_cast_index_arrays(matrix, msg="PyAMG")
        positive = matrix.data[matrix.data > 0].sum() - matrix.diagonal().sum()
        if (
            near_null_space is None
            and positive <= -_POSITIVE_SHARE * matrix.data[matrix.data < 0].sum()
        ):
            solver = pyamg.ruge_stuben_solver(matrix, max_coarse=coarsest)
        else:
            # Local weights, since the default estimates a spectral radius from a random vector.
            smooth = ("jacobi", {"weighting": "local"})
            if near_null_space is not None:  # A node's displacements are coarsened together.
                node = _NODE_SIZES.get(near_null_space.shape[1], 1)
                matrix = matrix.tobsr((1, 1) if matrix.shape[0] % node else (node, node))
            solver = pyamg.smoothed_aggregation_solver(
                matrix, B=near_null_space, smooth=smooth, max_coarse=coarsest
            )
        self._levels = [
            (level.A.tocsr(), level.P.tocsr(), level.R.tocsr()) for level in solver.levels[:-1]
        ]
        self._coarse = sp.csc_array(solver.levels[-1].A)
        self.nbytes = (
            24 * sum(part.nnz for level in self._levels for part in level) + 100 * self._coarse.nnz
        )

    @cached_property
    def _transposed(self) -> list[tuple[Sparse, Sparse, Sparse]]:
        return [(A.T.tocsr(), R.T, P.T) for A, P, R in self._levels]

    @cached_property
    def _coarse_lu(self) -> Factors:
        return SuperLU(pivot_threshold=1)(Pencil(-self._coarse, 0 * self._coarse)).factorize(0.0)

    def cycle(self, rhs: Array, transpose: bool) -> Array:
        """Apply one V-cycle. PyAMG's own has no transpose, and spends time on residual norms."""
        if np.iscomplexobj(rhs):
            real, imaginary = (self.cycle(part.copy(), transpose) for part in (rhs.real, rhs.imag))
            return real + 1j * imaginary
        way_down = []
        for A, P, R in self._transposed if transpose else self._levels:
            x = np.zeros_like(rhs)
            self._smooth(A, x, rhs)
            way_down.append((A, P, x, rhs))
            rhs = R @ (rhs - A @ x)
        coarse = self._coarse_lu.solve(rhs[:, None], transpose)[:, 0]
        for A, P, x, rhs in reversed(way_down):
            x += P @ coarse
            self._smooth(A, x, rhs)
            coarse = x
        return np.asarray(coarse)


def _upwinded(matrix: Sparse) -> Sparse:
    """Add diffusion wherever convection outweighs it; Gauss-Seidel would diverge there."""
    excess = sp.csr_array((abs(matrix - matrix.T) - abs(matrix + matrix.T)) / 2).maximum(0)
    if not excess.nnz:
        return matrix
    return sp.csr_array(matrix + sp.diags_array(excess.sum(axis=1)) - excess)


class LeastSquaresCommutator:
    """Block-triangular preconditioning of ``[[F, Gᵀ], [G, 0]]``.

    With Q the diagonal of the mass matrix and ``L = G Q⁻¹ Gᵀ``, the inverse of the Schur
    complement is taken as ``−L⁻¹ G Q⁻¹ F Q⁻¹ Gᵀ L⁻¹``.
    """

    # L appears twice, which squares the error of a cycle on it, so much of it is solved directly.
    _COARSEST = 20_000

    def __init__(self, G: Sparse, mass: Array) -> None:
        self._G = sp.csr_array(G)
        self._weighted = sp.csr_array(G @ sp.diags_array(1 / mass))
        self._laplacian = Hierarchy(self._weighted @ G.T, coarsest=self._COARSEST)

    def preconditioner(self, F: Sparse, cycle: Operator) -> Operator:
        count = self._G.shape[0]

        def apply(rhs: Array) -> Array:
            p = self._laplacian.cycle(rhs[-count:], False)
            p = -self._laplacian.cycle(self._weighted @ (F @ (self._weighted.T @ p)), False)
            return np.concatenate([cycle(rhs[:-count] - self._G.T @ p), p])

        return apply
