"""The parts under the surrogate, each against a dense computation or a closed form."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import largegap as lg
from largegap import fast_directions
from largegap.background import in_background
from largegap.columns import Columns
from largegap.full_model import FullModel
from largegap.time_scales import time_scales


@pytest.mark.parametrize("dtype", [float, complex])
def test_columns_stay_orthonormal_and_drop_what_is_not_new(dtype):
    rng, columns = np.random.default_rng(0), Columns(20_000, dtype, capacity=4)
    blocks = rng.standard_normal((3, 20_000, 6)).view(dtype)[:, :, :3]
    blocks[1] = blocks[0] + 1e-8 * blocks[1]
    blocks[2, :, 0] = 1e6 * blocks[0, :, 1]
    for block in blocks:
        columns.finish(columns.novel(block.copy()))
    V, given = columns.matrix, np.hstack(blocks)
    assert abs(V.conj().T @ V - np.eye(8)).max() < 1e-13
    assert la.norm(given - V @ (V.conj().T @ given)) < 1e-13 * la.norm(given)


def test_fast_directions_are_fejer_kernels():
    poles, ones = -np.linspace(1, 1e4, 300), np.ones(300)
    with FullModel(lg.System(sp.diags_array(poles), ones, ones)) as model:
        directions = fast_directions.by_products(model)
    angles = np.arccos(1 + 2 * poles / 1e4)
    for kernel in directions.T:
        misses = [
            abs(kernel - (np.sin(n * angles / 2) / np.sin(angles / 2)) ** 2).max()
            for n in range(1, 301)
        ]
        assert min(misses) < 1e-9 * kernel.max()


@pytest.mark.parametrize("seed", range(6))
def test_no_unstable_pole_lies_beyond_the_reach(seed):
    rng = np.random.default_rng(seed)
    block = (rng.random((30, 30)) < 0.1) * rng.standard_normal((30, 30))
    block = block - block.T * (seed % 2) + np.diag(rng.uniform(-3, 1, 30))
    # Long enough for several bands of rows, with the unstable part in the last.
    A = sp.block_diag([-sp.eye_array(20_000), sp.csc_array(block)], format="csc")
    poles = la.eigvals(block)
    reach = time_scales(A, sp.eye_array(20_030), second_order=False).reach
    assert reach >= abs(poles[poles.real >= 0]).max(initial=0) and reach > 0


def test_an_error_in_the_background_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), in_background(lambda: 1 / 0):
        pass
