"""The parts under the surrogate, each against a dense computation or a closed form."""

import time

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import heat, transfer, with_mode

import largegap as lg
from largegap.dense.gramians import lyapunov
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.model.contract import OpeningOptions
from largegap.model.entries.gershgorin import gershgorin_enclosure
from largegap.model.opening import open_model
from largegap.model.projections import fast_directions
from largegap.reduction.interpolation import Interpolation
from largegap.reduction.verification import interpolation_test
from largegap.solvers.tall.blocks import each_band
from largegap.solvers.tall.columns import Columns
from largegap.solvers.tall.space import Space
from largegap.solvers.threads import in_background, in_parallel
from largegap.stability import eigenvalue_refinement
from largegap.stability.search import PoleSearch
from largegap.surrogate.open_model import OpenModel
from largegap.surrogate.refinement import Refinement


@pytest.mark.parametrize("dtype", [float, complex])
def test_columns_stay_orthonormal_and_drop_what_is_not_new(dtype):
    rng, columns = np.random.default_rng(0), Columns(Space(20_000), dtype, capacity=4)
    blocks = rng.standard_normal((3, 20_000, 6)).view(dtype)[:, :, :3]
    blocks[1] = blocks[0] + 1e-8 * blocks[1]
    blocks[2, :, 0] = 1e6 * blocks[0, :, 1]
    for block in blocks:
        columns.finish(columns.orthogonalize(block.copy()))
    V, given = columns.matrix, np.hstack(blocks)
    assert abs(V.conj().T @ V - np.eye(8)).max() < 1e-13
    assert la.norm(given - V @ (V.conj().T @ given)) < 1e-13 * la.norm(given)


def test_a_lyapunov_equation_by_halves_agrees_with_scipy():
    A, B = np.random.default_rng(0).normal(size=(2, 301, 301)) / 20
    A, Q = A - np.eye(301), B @ B.T
    assert lyapunov(la.schur(A), Q) == pytest.approx(la.solve_continuous_lyapunov(A, -Q), abs=1e-12)


def test_fast_directions_are_fejer_kernels():
    poles, ones = -np.linspace(1, 1e4, 300), np.ones(300)
    model = open_model(lg.System(sp.diags_array(poles), ones, ones), OpeningOptions())
    directions = fast_directions.polynomial_vectors(model.dynamics, model.dynamics.C)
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
    modulus_bound = gershgorin_enclosure(A, 1.0)[0].modulus_bound
    assert modulus_bound >= abs(poles[poles.real >= 0]).max(initial=0) and modulus_bound > 0


def test_an_error_in_the_background_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), in_background(lambda: 1 / 0):
        pass


def test_two_cores_keep_the_order_and_an_error_waits_for_the_other():
    assert in_parallel(lambda k: k * k, range(5)) == [0, 1, 4, 9, 16]
    finished = []
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda pause: finished.append(time.sleep(pause) or 1 / pause), [0, 0.05])
    assert finished == [20]


def test_a_very_fast_oscillation_does_not_overflow_the_fast_directions():
    model = open_model(with_mode(heat(19), [[-1, 1e12], [-1e12, -1]], 1, 1), OpeningOptions())
    directions = fast_directions.polynomial_vectors(model.dynamics, model.dynamics.C)
    assert abs(directions).max() < 1e20


def test_the_check_estimates_the_true_miss_of_a_crude_surrogate():
    system = lg.problems.reaction_diffusion(20)
    shifts, right = np.array([900, 700 + 500j]), np.array([[1, 2, 0], [1j, 1, -1]])
    surrogate = Refinement(OpenModel(open_model(system, OpeningOptions()), []), "design").snapshot()
    data = Interpolation(shifts, right, np.ones((2, 4)))
    test = interpolation_test(
        surrogate, None, data, lambda misses_of: misses_of(surrogate.schur), 0
    )
    misses = test.errors(*surrogate.true_response(test.points, test.inputs))
    for shift, b, crude, miss in zip(
        shifts, right, surrogate.schur.response(shifts), misses, strict=True
    ):
        exact = transfer(system, shift) @ b
        assert 0.5 < miss * la.norm(exact) / la.norm(exact - crude @ b) < 2


@pytest.mark.parametrize("seed", range(4))
def test_the_windows_miss_no_pole_among_many_lightly_damped_ones(seed):
    rng = np.random.default_rng(seed)
    frequencies = np.sort(10 ** rng.uniform(0, 3, 1100))
    decays = frequencies * rng.uniform(0.05, 0.5, 1100)
    planted = rng.choice(1100, 3, replace=False)
    decays[planted] = -frequencies[planted] * 10 ** rng.uniform(-5, -1, 3)
    A = sp.block_diag(
        [np.array([[-d, w], [-w, -d]]) for d, w in zip(decays, frequencies, strict=True)]
    )
    model = open_model(lg.System(A, np.ones(2200), np.ones(2200)), OpeningOptions())
    search = PoleSearch(model.dynamics, model.enclosure.limits.modulus_bound)
    search.cover()
    found = search.findings()
    expected = (1j * frequencies - decays)[planted]
    assert found.complete
    assert np.sort_complex(found.values) == pytest.approx(np.sort_complex(expected), rel=1e-6)


def test_a_definite_model_needs_no_search(monkeypatch):
    monkeypatch.setattr(PoleSearch, "_extend_krylov", lambda *_: pytest.fail("it searched"))
    plant = lg.problems.reaction_diffusion(20)
    A = (plant.A + plant.A.T) / 2 - 100 * plant.E
    assert not lg.reduce(lg.System(A @ A @ A, plant.B, plant.C, E=plant.E), 4).unstable_poles.size


def random_stable_model(rng, order, inputs=3, outputs=2):
    A = rng.standard_normal((order, order)) / order**0.5 - 1.5 * np.eye(order)
    shapes = (order, inputs), (outputs, order), (outputs, inputs)
    return StateSpace(A, *map(rng.standard_normal, shapes))


def solved_response(model, points):
    A, B, C, D = model
    return np.array([C @ la.solve(s * np.eye(len(A)) - A, B) + D for s in points])


@pytest.mark.parametrize("order", [1, 47, 48, 49, 130])
def test_one_back_substitution_for_many_points_agrees_with_a_solve_at_each(order):
    model = random_stable_model(np.random.default_rng(order), order)
    schur, points = SchurForm(model), 1j * np.geomspace(0.01, 100, 70)
    G = np.concatenate([schur.C @ states for states in schur.states(points)]) + model.D
    assert pytest.approx(solved_response(model, points), abs=1e-11) == G


def test_the_difference_of_two_schur_forms_has_the_difference_of_their_responses():
    rng, points = np.random.default_rng(0), 1j * np.geomspace(0.01, 100, 70)
    one, other = random_stable_model(rng, 9), random_stable_model(rng, 4)
    expected = solved_response(one, points) - solved_response(other, points)
    difference = SchurForm(one).minus(SchurForm(other))
    assert difference.values(points) == pytest.approx(expected, abs=1e-11)
    assert difference.values(points[:3]) == pytest.approx(expected[:3], abs=1e-11)


@pytest.mark.parametrize("rows", [3, 5812, 8193])
def test_the_bands_of_a_large_block_cover_each_row_once(rows):
    block = np.empty((rows, 1 + 1_000_000 // rows))
    covered = each_band(lambda band: np.arange(rows)[band], block, 2048)
    assert np.concatenate(covered).tolist() == list(range(rows))


def test_a_pole_refinement_that_fails_is_repeated_with_a_wider_block(monkeypatch):
    nearest_subspaces, widths = eigenvalue_refinement.nearest_subspaces, []

    def failing_if_narrow(*arguments):
        widths.append(arguments[-1])
        if widths[-1] == widths[0]:
            raise la.LinAlgError
        return nearest_subspaces(*arguments)

    monkeypatch.setattr(eigenvalue_refinement, "nearest_subspaces", failing_if_narrow)
    A = sp.block_diag([np.eye(3, k=1), sp.diags_array(-np.geomspace(1, 1e3, 400))])
    assert lg.unstable_poles(lg.System(A, np.ones(403), np.ones(403))).tolist() == [0, 0, 0]
    assert max(widths) > widths[0]
