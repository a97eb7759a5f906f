import pickle

import numpy as np
import pytest
import scipy.linalg as la
from oracles import Gaps, loop_matrix, random_system, transfer

import largegap as lg
from largegap import theory


@pytest.mark.slow
def test_the_full_grid_model_is_stabilized(grid):
    result = lg.reduce(grid, 6)
    design = lg.design_controller(result)
    assert design.covered
    assert design.gap == pytest.approx(Gaps(grid).hinf(result.rom), rel=0.02)
    assert np.linalg.eigvals(loop_matrix(grid, design.controller)).real.max() < 0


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
    outputs = lg.simulate(system, [0, 1], np.ones(2), K).y
    assert outputs[-1] == pytest.approx(system.C @ state[:6], rel=2e-3)


def test_a_result_survives_pickling(grid_result):
    copy = pickle.loads(pickle.dumps(grid_result))
    assert lg.design_controller(copy).gap == lg.design_controller(grid_result).gap
