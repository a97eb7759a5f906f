"""Constraints, saddle points and algebraic equations."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import explicit, heat, transfer

import largegap as lg
from largegap import problems

SIZES = pytest.mark.parametrize("k", [8, 20], ids=["small", "large"])


def constraint(n):
    return sp.random_array((n // 8, n), density=3 / n, rng=0) + sp.eye_array(n // 8, n)


def assert_reduces_to(system, truth, order=14):
    """``truth`` has the same G, and a pencil that our own solves can take."""
    result = lg.gap_irka(system, order)
    assert result.converged
    for s in 3j, 50 + 200j, 1e12j:
        G = transfer(truth, s)
        assert np.linalg.norm(transfer(result.rom, s) - G) < 0.02 * max(1, np.linalg.norm(G))
    assert pytest.approx(transfer(truth, 1e14).real, abs=1e-8) == result.rom.D
    return result


@SIZES
def test_redundant_constraints_change_nothing(k):
    model = problems.reaction_diffusion(k)
    J = sp.csr_array(constraint(model.order))
    redundant = sp.vstack([J, 1e6 * J[:2], J[[0]] - 3 * J[[4]], 0 * J[:1]])
    one, other = (
        lg.System(model.A, model.B, model.C, E=model.E, J=each) for each in (J, redundant)
    )
    result = assert_reduces_to(other, one)
    plain = lg.gap_irka(lg.System(*explicit(one)[:3]), 14)
    assert result.gap_estimate == pytest.approx(plain.gap_estimate, rel=1e-2)


@SIZES
@pytest.mark.parametrize("sign", [1, -2.5])
def test_a_saddle_point_given_whole_and_shuffled(k, sign):
    model = problems.reaction_diffusion(k)
    J = constraint(model.order)
    q = J.shape[0]
    order = np.random.default_rng(1).permutation(model.order + q)
    A = sp.block_array([[model.A, sign * J.T], [J, None]], format="csr")[order][:, order]
    E = sp.block_diag([model.E, sp.csr_array((q, q))], format="csr")[order][:, order]
    B, C = np.pad(model.B, ((0, q), (0, 0)))[order], np.pad(model.C, ((0, 0), (0, q)))[:, order]
    system = lg.System(A, B, C, E=E)
    assert_reduces_to(system, system)


@SIZES
@pytest.mark.parametrize("zero_columns", [True, False])
def test_dirichlet_rows_left_in_and_driven(k, zero_columns):
    model = problems.reaction_diffusion(k)
    free = sp.diags_array((np.arange(model.order) >= k - 1).astype(float))
    A = free @ model.A + (sp.eye_array(model.order) - free)
    E = free @ model.E @ free if zero_columns else free @ model.E
    B, C = free @ model.B, model.C.copy()
    B[: k - 1, 0], C[1, 2] = -1, 0.5
    system = lg.System(A, B, C, E=E)
    assert assert_reduces_to(system, system, 18).rom.D[1, 0] == pytest.approx(0.5, abs=0.02)


@SIZES
def test_a_network_with_floating_capacitors_and_bare_nodes(k):
    model = heat(k)
    n = model.order
    E = sp.block_diag([[[0.0]], [[2.0, -2.0], [-2.0, 2.0]], sp.eye_array(n - 3)])
    B, C = model.B.copy(), model.C.copy()
    B[[0, 1]], C[0, [0, 2]] = 40, 2
    system = lg.System(model.A, B, C, E=E)
    result = lg.gap_irka(system, 8)
    assert pytest.approx(transfer(system, 1e9).real, rel=1e-5) == result.rom.D
    assert transfer(result.rom, 30j) == pytest.approx(transfer(system, 30j), rel=1e-2)


def test_equations_in_another_order_than_the_states():
    system = lg.System(
        [[1, -1, 0], [-2, 1, 0], [0, 1, -5]],
        [1, 1, 0],
        [0, 1, 1],
        E=[[0, 0, 0], [1, 0, 0], [0, 0, 1]],
    )
    assert transfer(lg.gap_irka(system, 2).rom, 2j) == pytest.approx(transfer(system, 2j))


@pytest.mark.parametrize("mass", [0.0, 1.0])
def test_a_saddle_point_with_its_dirichlet_rows_left_in(mass):
    model = problems.reaction_diffusion(20)
    J = constraint(model.order)
    q = J.shape[0]
    fixed = np.isin(np.arange(model.order + q), np.arange(340, 361)).astype(float)
    keep, unit = sp.diags_array(1 - fixed), sp.diags_array(fixed)
    A = keep @ sp.block_array([[model.A, J.T], [J, None]]) + unit
    E = keep @ sp.block_diag([model.E, sp.csr_array((q, q))]) + mass * unit
    system = lg.System(
        A, keep @ np.pad(model.B, ((0, q), (0, 0))), np.pad(model.C, ((0, 0), (0, q))), E=E
    )
    notes = assert_reduces_to(system, system).notes
    assert [note[:14] for note in notes] == ["21 states read"] * int(mass)


def test_penalty_rows():
    model = problems.reaction_diffusion(20)
    A = model.A - sp.diags_array(1e30 * (np.arange(model.order) < 19))
    B = model.B * (np.arange(model.order) >= 19)[:, None]
    system = lg.System(A, B, model.C, E=model.E)
    assert_reduces_to(system, system)


@pytest.mark.parametrize(
    ("A", "E", "B", "words"),
    [
        ([[-1, 0], [0, 0]], [[1, 0], [0, 0]], [1, 1], "pencil is singular"),
        ([[-1, -2], [-1, -2]], [[1, 2], [1, 2]], [1, 1], "pencil is singular"),
        (np.eye(2), np.zeros((2, 2)), [1, 1], "no dynamics"),
        (np.eye(3), np.diag([1, 1], 1), [1, 1, 1], r"improper: it grows like s\^2"),
        (
            [[-1, 0, 1], [0, -1, 1], [1, 1, 0]],
            np.diag([1, 1, 0]),
            [1, 0, 1],
            "improper: it grows like s at",
        ),
    ],
)
def test_the_rest_is_refused_with_the_reason(A, E, B, words):
    with pytest.raises(lg.ModelError, match=words):
        lg.reduce(lg.System(A, B, np.ones(len(B)), E=E), 1)
