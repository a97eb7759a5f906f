"""One call from a model to a controller, against dense designs and assembled loops."""

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import chain, explicit, heat, loop_matrix, random_system, transfer, with_mode
from scipy.sparse.linalg import eigs

import largegap as lg
from bench.rewritings import with_algebraic_ports
from largegap import interop, problems
from largegap.control import shaping
from largegap.dense.statespace import StateSpace

PUBLISHED = np.array([0.889 + 10.899j, 0.727 + 13.800j, 0.461 + 7.881j, 0.0318 + 16.726j])


def growth(system, K):
    return np.linalg.eigvals(loop_matrix(system, K)).real.max()


def arpack_growth(system, K, points):
    """The largest real part near some points, on the assembled loop."""
    B, C = sp.csr_array(system.B), sp.csr_array(system.C)
    A = sp.block_array(
        [
            [system.A + B @ sp.csr_array(K.D) @ C, B @ sp.csr_array(K.C), system.J.T],
            [sp.csr_array(K.B) @ C, K.A, None],
            [system.J, None, None],
        ],
        format="csc",
    )
    E = sp.block_diag([system.E, np.eye(K.order), sp.csr_array((system.J.shape[0],) * 2)], "csc")
    return max(eigs(A.astype(complex), 6, E, sigma=s, tol=1e-8)[0].real.max() for s in points)


@pytest.mark.parametrize("algebraic", [False, True])
def test_an_insulated_plate_is_held_at_the_pace_of_its_modes(algebraic):
    plate = heat(20, neumann=True)
    plain = lg.System(1.1e-5 * plate.A, plate.B, plate.C, E=sp.eye_array(400))
    design = lg.stabilize(with_algebraic_ports(None, plain) if algebraic else plain)
    assert design.covered
    assert -1e-4 < growth(plain, design.controller) < -1e-6  # Its slowest mode decays at 1e-4.


@pytest.fixture(scope="module")
def design(grid):
    return lg.stabilize(grid)


@pytest.mark.slow
def test_the_grid_is_held_with_room_to_spare(grid, design):
    assert design.covered
    assert design.margin > 2 * design.gap
    assert growth(grid, design.controller) < 0
    shaped = lg.System(grid.A, grid.B @ design.pre, design.post @ grid.C)
    assert design.gap == pytest.approx(lg.hinf_gap(shaped, design.result.rom), rel=0.02)


@pytest.mark.parametrize(
    ("inputs", "outputs"), [(1e6, 1), (1, 1e-6), ([1e-6, 1, 1e5], [1e6, 1, 1e-4, 3])]
)
def test_the_users_units_drop_out(inputs, outputs):
    plant = problems.reaction_diffusion(18)
    outputs = np.reshape(outputs, (-1, 1))
    one = lg.stabilize(plant)
    other = lg.stabilize(lg.System(plant.A, plant.B * inputs, outputs * plant.C, E=plant.E))
    assert other.controller.order == one.controller.order
    assert (other.margin, other.gap) == pytest.approx((one.margin, one.gap), rel=1e-4)
    K = np.reshape(inputs, (-1, 1)) * transfer(other.controller, 9j) * outputs.T
    assert np.allclose(K, transfer(one.controller, 9j), rtol=1e-3)


def test_the_design_matches_dense_loop_shaping():
    plant = lg.System([[1.0, 2, 0], [0, -3, 1], [0, -1, -2]], [0, 1, 1.0], [1, 0, 0.5])
    weight = lg.System([[0.0]], [1.0], [2.0], D=3)
    design = lg.stabilize(plant, pre=weight)
    W = interop.to_control(weight)
    A, B, C, _ = control.ssdata(interop.to_control(design.result.rom))
    X, Z = control.care(A, B, C.T @ C)[0], control.care(A.T, C.T, B @ B.T)[0]
    gamma = 1.1 * np.sqrt(1 + np.linalg.eigvals(X @ Z).real.max())
    L = gamma**2 * np.linalg.solve((1 - gamma**2) * np.eye(len(A)) + Z @ X, Z @ C.T)
    K = W * control.ss(A - B @ B.T @ X + L @ C, L, B.T @ X, 0)
    assert transfer(design.controller, 2j) == pytest.approx(K(2j))
    A, B, C, _ = control.ssdata(interop.to_control(plant) * W)
    X, Z = control.care(A, B, C.T @ C)[0], control.care(A.T, C.T, B @ B.T)[0]
    best = 1 / np.sqrt(1 + np.linalg.eigvals(X @ Z).real.max())
    assert design.margin == pytest.approx(best / 1.1, rel=0.05)
    loop = -interop.to_control(plant) * interop.to_control(design.controller)
    gains, phases, *_ = control.stability_margins(loop, returnall=True)
    assert design.gain_margin[0] == pytest.approx(gains[gains < 1].max(), rel=1e-4)
    assert design.phase_margin == pytest.approx(abs(phases).min(), rel=1e-4)


def test_a_bandwidth_is_where_the_shaped_gain_is_one():
    plant = heat(16)
    design = lg.stabilize(plant, bandwidth=20)
    assert design.covered
    assert abs(design.post @ transfer(plant, 20j) @ design.pre) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("plant", [heat(16, reaction=30), random_system(1, inputs=3, outputs=2)])
def test_integral_action_leaves_no_error(plant):
    K = lg.stabilize(plant, integral=True).controller
    times = np.linspace(0, -14 / growth(plant, K), 60)
    run = lg.simulate(plant, times, np.ones(plant.inputs), K, reference=2, rtol=0.01)
    assert run.y[-1] == pytest.approx(2, rel=1e-3)


def test_no_integrator_helps_a_plant_that_blocks_constants():
    M, D, K, B, C = chain(5)
    with pytest.raises(lg.ModelError, match="cancelled by a zero"):
        lg.stabilize(lg.System.second_order(M, D, K, B, Cv=C), integral=True)


@pytest.mark.parametrize("plant", [heat(10, reaction=30), random_system(2)])
def test_the_margins_hold_on_both_sides(plant):
    design = lg.stabilize(plant)
    K = interop.to_control(design.controller)
    for factor in 0.97, 1.03:
        lag = control.ss(control.tf(*control.pade(1, 8)))
        speed = 1 / (factor * design.delay_margin)
        lag = control.append(
            *[control.ss(speed * lag.A, speed * lag.B, lag.C, lag.D)] * plant.inputs
        )
        assert (growth(plant, interop.from_control(lag * K)) < 0) == (factor < 1)
        for gain, inside in zip(design.gain_margin, (factor > 1, factor < 1), strict=True):
            if gain < np.inf:
                assert (growth(plant, interop.from_control(gain * factor * K)) < 0) == inside


def test_a_sampled_controller_warns_if_it_is_too_slow(design):
    dt = design.delay_margin / 10
    K = design.sampled(dt)
    z = np.exp(5j * dt)
    assert K.dt == dt
    assert K.C @ np.linalg.solve(z * np.eye(len(K.A)) - K.A, K.B) + K.D == pytest.approx(
        transfer(design.controller, 5j), rel=1e-3
    )
    for steps, words in (1, "much of the delay margin"), (5, "unstable"):
        with pytest.warns(lg.ConvergenceWarning, match=words) as caught:
            design.sampled(steps * design.delay_margin)
        design.sampled(0.99 * float(str(caught[0].message).split()[-3]))  # Its advice is silent.


@pytest.mark.parametrize(("into", "out_of", "side"), [(0, 1, "actuator"), (1, 0, "sensor")])
def test_a_hidden_pole_is_blamed_on_one_side(into, out_of, side):
    with pytest.warns(lg.ConvergenceWarning, match=f"pole 2 ± 9i.*the {side} is to blame"):
        design = lg.stabilize(with_mode(heat(16, reaction=30), [[2, 9], [-9, 2]], into, out_of))
    assert design.status == "not covered"


def test_too_small_an_order_names_the_pole():
    plant = with_mode(heat(16, reaction=30), [[2, 9], [-9, 2]], 1e-2, 3)
    with pytest.warns(lg.ConvergenceWarning, match="3 unstable poles.*2 ± 9i.*max_order="):
        assert lg.stabilize(plant, max_order=1).controller.order == 1


def test_a_free_structure_is_held():
    M, _, K, B, C = chain(120)
    K = K - sp.diags_array(K.sum(axis=1))
    plant = lg.System.second_order(M, 0.05 * K, K, B, C)
    design = lg.stabilize(plant)
    assert design.covered
    assert growth(plant, design.controller) < 0


@pytest.mark.slow
def test_the_published_wake_is_held(wake):
    design = lg.stabilize(wake)
    assert design.covered
    assert arpack_growth(wake, design.controller, [1 + 11j, 1]) < 0


@pytest.mark.slow
def test_the_open_cavity_has_its_published_poles_and_is_held():
    cavity = problems.open_cavity()
    design = lg.stabilize(cavity)
    poles = design.result.unstable_poles
    assert len(poles) == 8
    assert abs(poles[:, None] - PUBLISHED).min(axis=0).max() < 0.03
    assert design.covered
    assert design.controller.order <= 24
    assert design.margin >= 0.05
    assert arpack_growth(cavity, design.controller, PUBLISHED) < 0


@pytest.mark.parametrize("k", [8, 16], ids=["small", "large"])
@pytest.mark.parametrize("closed", [False, True])
def test_simulation_agrees_with_python_control(k, closed):
    plant = heat(k, reaction=30)
    plant = lg.System(plant.A, plant.B, plant.C, D=0.1)
    K = lg.stabilize(plant).controller if closed else None
    times = np.linspace(0, 0.5, 21)
    loop = control.ss(*explicit(plant))
    loop = control.feedback(loop, interop.to_control(K), sign=1) if closed else loop
    run = lg.simulate(plant, times, np.sin(9 * times), K)
    expected = np.array(control.forced_response(loop, times, np.sin(9 * times)).outputs)
    assert run.y[:, 0] == pytest.approx(expected, abs=1e-4 * abs(expected).max())
    assert np.allclose(run.u[:, 0], np.sin(9 * times)) != closed


def test_simulation_takes_functions_and_uneven_times():
    times = np.geomspace(1e-3, 10, 9) - 1e-3
    run = lg.simulate(lg.System([[-1.0]], [1.0], [1.0]), times, np.cos)
    exact = (np.cos(times) + np.sin(times) - np.exp(-times)) / 2
    assert run.y[:, 0] == pytest.approx(exact, abs=1e-4)
    with pytest.raises(lg.ModelError, match="1 entries at each of 9 times"):
        lg.simulate(lg.System([[-1.0]], [1.0], [1.0]), times, np.ones(4))


def test_the_convection_of_a_flow_is_its_own_nonlinear_term():
    flow = problems.wake_flow(refinement=0.4)
    v = np.random.default_rng(0).standard_normal(flow.system.order)
    whole = np.zeros_like(flow.steady)
    whole[flow.free] = v
    assert flow.convection(v) == pytest.approx((flow._operator(0, whole, False) @ whole)[flow.free])


@pytest.mark.parametrize("gain", [0.07, 0.4, 1.0, 3.0, 20.0])
def test_the_search_for_a_gain_finds_what_trying_every_one_does(gain):
    A, B, C = np.array([[1.0, 1.0], [0.0, -5.0]]), np.array([[0.0], [5 * gain]]), np.eye(1, 2)
    factors, margins = 10 ** (np.arange(-8, 9) / 4), []
    for factor in factors:
        P = la.solve_continuous_are(A.T, C.T, factor**2 * B @ B.T, 1)
        Q = la.solve_continuous_are(A, factor * B, C.T @ C, 1)
        margins.append((1 + la.eigvals(P @ Q).real.max()) ** -0.5)
    expected = factors[np.argmax(margins >= 0.9 * max(margins))]
    assert shaping._lowest_robust_factor(StateSpace(A, B, C, np.zeros((1, 1)))) == expected
