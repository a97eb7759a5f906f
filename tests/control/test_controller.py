import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import Gaps, explicit, random_system, transfer
from scipy.sparse.linalg import LinearOperator, eigs, splu

import largegap as lg
from largegap import theory
from largegap.control.simulation import simulate


def loop_matrix(system, K):
    A, B, C, D = explicit(system)
    y = np.linalg.solve(np.eye(len(C)) - D @ K.D, np.hstack([C, D @ K.C]))
    u = K.D @ y + np.hstack([np.zeros((len(K.C), len(A))), K.C])
    return la.block_diag(A, K.A) + np.vstack([B @ u, K.B @ y])


def test_the_full_grid_model_is_stabilized(grid):
    result = lg.reduce(grid, 6)
    design = lg.design_controller(result)
    assert design.covered
    assert design.gap == pytest.approx(Gaps(grid).hinf(result.rom), rel=0.02)
    assert np.linalg.eigvals(loop_matrix(grid, design.controller)).real.max() < 0


@pytest.mark.parametrize("name", ["wake", "own_wake"])
@pytest.mark.slow
def test_the_full_wake_is_stabilized(name, request):
    system = request.getfixturevalue(name)
    design = lg.design_controller(lg.reduce(system, 12))
    assert design.covered

    def radius(K):
        """The Cayley transform takes the right half-plane to the outside of the unit circle."""
        q = system.J.shape[0]
        coupling = sp.csc_array(system.B @ K.C), sp.csc_array(K.B @ system.C)
        A = sp.block_array(
            [[system.A, coupling[0], system.J.T], [coupling[1], K.A, None], [system.J, None, None]]
        )
        E = sp.block_diag([system.E, np.eye(K.order), sp.csc_array((q, q))])
        lu, states = splu(sp.csc_array(A - 25 * E)), np.arange(A.shape[0]) < system.order + K.order
        # Zero on the constraint's infinite poles, which would otherwise sit on the circle.
        projector = splu(sp.csc_array(A - 1e13 * E))

        def step(x):
            x = x + 50 * lu.solve(E @ x)
            return -1e13 * projector.solve(E @ x) * states

        values = eigs(
            LinearOperator(A.shape, step, dtype=float), 2, v0=states * 1.0, ncv=80, tol=1e-4
        )[0]
        return abs(values).max()

    K = design.controller
    assert radius(K) < 1 < radius(lg.System(-np.eye(K.order), K.B, 1e-12 * K.C))


@pytest.mark.parametrize("seed", range(4))
def test_the_margin_is_what_sampling_finds_and_near_the_best(seed):
    system = random_system(seed, n=7, feedthrough=seed % 2 == 1)
    design = lg.design_controller(lg.reduce(system, 7))
    gains = []
    for s in 1j * np.r_[0, np.geomspace(1e-2, 1e5, 400)]:
        G, K = transfer(system, s), transfer(design.controller, s)
        loop = np.vstack([np.eye(3), K]) @ np.linalg.solve(
            np.eye(3) - G @ K, np.hstack([np.eye(3), G])
        )
        gains.append(np.linalg.norm(loop, 2))
    best = 1 / np.hypot(1, theory.characteristic_values(system)[0])
    assert design.margin == pytest.approx(1 / max(gains), rel=1e-3)
    assert best / 1.1 <= design.margin <= best
    assert np.linalg.eigvals(loop_matrix(system, design.controller)).real.max() < 0


def test_too_coarse_a_model_asks_for_a_higher_order(grid):
    with pytest.warns(lg.ConvergenceWarning, match="a higher order is needed"):
        design = lg.design_controller(lg.reduce(grid, 1))
    assert design.margin < design.gap
    assert "NOT covered" in repr(design)


def test_simulation_follows_the_matrix_exponential():
    system = random_system(0, n=6)
    K = lg.design_controller(lg.reduce(system, 6)).controller
    loop, B = loop_matrix(system, K), np.r_[system.B.sum(axis=1), np.zeros(6)]
    state = np.linalg.solve(loop, (la.expm(loop) - np.eye(12)) @ B)
    outputs = simulate(system, np.ones((4000, 2)), 1 / 4000, K)
    assert outputs[-1] == pytest.approx(system.C @ state[:6], rel=2e-3)


def test_a_result_survives_pickling(grid_result):
    copy = pickle.loads(pickle.dumps(grid_result))
    assert lg.design_controller(copy).gap == lg.design_controller(grid_result).gap
