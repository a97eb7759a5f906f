"""The default backend's own paths, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import largegap as lg
from largegap.solvers import FactorizationCache, Pencil, SuperLU


def stencil(k, *weights):
    return sp.diags_array(list(weights), offsets=[-1, 0, 1], shape=(k, k))


LINE = stencil(12, 1.3, -2.0, 0.7)
MESHES = {
    "five points": sp.kronsum(LINE, LINE),
    "nine points": sp.kron(LINE, stencil(12, 1.0, 4.0, 1.0)),
    "uneven diagonal": sp.kronsum(LINE, LINE) + sp.diags_array(np.arange(144.0) % 3),
    "no neighbours": sp.diags_array(np.arange(1.0, 6)),
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("shifts", [(7.0, -3.0, 1 + 2j), (-3.0, 7.0, -2.000001)])
def test_solves_need_no_refinement_whichever_pivots_vanish(mesh, shifts):
    pencil = Pencil(MESHES[mesh], sp.eye_array(MESHES[mesh].shape[0]))
    solver, rng = SuperLU()(pencil), np.random.default_rng(0)
    for shift in shifts:
        factors, matrix = solver.factorize(shift), pencil.at(shift).toarray()
        rhs = rng.standard_normal((pencil.size, 3)).astype(matrix.dtype)
        for transpose in False, True:
            expected = np.linalg.solve(matrix.T if transpose else matrix, rhs)
            error = np.linalg.norm(factors.solve(rhs, transpose) - expected)
            assert error < 1e-8 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(4))
def test_any_pattern_is_solved_or_called_singular(seed):
    rng = np.random.default_rng(seed)
    for n in rng.integers(1, 25, 40):
        A = (rng.random((n, n)) < rng.uniform(0.02, 0.3)) * rng.standard_normal((n, n))
        E, rhs = np.diag(1.0 * (rng.random(n) < 0.9)), rng.standard_normal(n)
        with FactorizationCache(Pencil(A, E), "superlu") as cache:
            for shift in 0.0, 1j, 2.5:
                matrix = shift * E - A
                if sp.csgraph.structural_rank(sp.csr_array(matrix)) < n:
                    with pytest.raises(lg.SolveError, match="singular"):
                        cache.solve(shift, rhs)
                else:
                    x = cache.solve(shift, rhs)
                    assert x == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("form", ["mixed fourth order", "penalized constraint"])
def test_a_weak_diagonal_does_not_fill_the_factors(form):
    k = 60
    line, one = stencil(k, 1.0, -2.0, 1.0) * k**2, sp.eye_array(k * k)
    L, slope = sp.kronsum(line, line), sp.kron(stencil(k, -k, k, 0.0), sp.eye_array(k))
    A = {
        "mixed fourth order": [[None, L], [-one - 0.06 * L, -one]],
        "penalized constraint": [[L, slope.T], [slope, 1e-10 * one]],
    }[form]
    pencil = Pencil(sp.block_array(A), sp.block_diag([one, 0 * one]))
    solver, rhs = SuperLU()(pencil), np.ones((pencil.size, 1))
    for shift in 1.0, 30.0, 1e3, 1e6:
        factors = solver.factorize(shift)
        assert factors.nbytes < 2 * 10 * splu(pencil.at(shift)).nnz
        assert pencil.at(shift) @ factors.solve(rhs.copy()) == pytest.approx(rhs, abs=1e-5)
