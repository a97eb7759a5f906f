"""``frequency_response`` meets its tolerance at each frequency, against SciPy's own solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import chain, heat, transfer, with_mode

import largegap as lg
from bench.rewritings import with_algebraic_ports


def errors(system, frequencies, G):
    true = np.array([transfer(system, 1j * omega) for omega in frequencies])
    return abs(G / true - 1).max(axis=(1, 2))


def with_identity(system):
    return lg.System(system.A, system.B, system.C, E=sp.eye_array(system.order))


MODELS = {
    "unstable": lambda: heat(40, reaction=30.0),
    "algebraic": lambda: with_algebraic_ports(None, with_identity(heat(40))),
    "structure": lambda: lg.System.second_order(*chain(800)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_many_frequencies_take_few_factorizations(name, rtol):
    system = MODELS[name]()
    frequencies = (
        np.geomspace(1e-4, 1e-1, 100) if name == "structure" else np.geomspace(1, 300, 100)
    )
    with lg.prepare(system) as plant:
        G = lg.frequency_response(plant, frequencies, rtol)
        assert plant.stats.factorizations <= 20
    assert errors(system, frequencies[::3], G[::3]).max() < rtol


def test_a_weak_narrow_peak_is_there():
    system = with_mode(heat(40), [[-1e-4, 77.0], [-77.0, -1e-4]], 1e-5, 1e-5)
    frequencies = np.r_[np.geomspace(1, 100, 40), 77.0]
    assert errors(system, frequencies, lg.frequency_response(system, frequencies)).max() < 1e-8


def test_where_the_response_has_died_out_it_is_solved_for():
    system, frequencies = heat(30), np.geomspace(1, 1e6, 40)
    G = lg.frequency_response(system, frequencies)
    assert abs(G[-1]) < 1e-11 * abs(G[0])
    assert errors(system, frequencies, G).max() < 1e-8


def test_frequencies_may_be_negative_repeated_and_in_any_order():
    system = heat(30)
    frequencies = np.random.default_rng(0).permutation(np.r_[-15:15, 3, 3.0])
    assert errors(system, frequencies, lg.frequency_response(system, frequencies)).max() < 1e-8


def test_a_handful_of_frequencies_is_solved_directly():
    with lg.prepare(heat(30)) as plant:
        lg.frequency_response(plant, [1, 10, 100])
        assert (plant.stats.factorizations, plant.stats.solves) == (3, 6)  # Each is refined.


def test_a_pole_among_many_frequencies_is_refused():
    system = lg.System(sp.diags_array(-np.arange(3000.0)), np.ones(3000), np.ones(3000))
    with pytest.raises(lg.NumericalError, match="frequency 0"):
        lg.frequency_response(system, np.linspace(0, 50, 40))


def test_a_direct_solve_keeps_the_inertia_of_a_fine_beam():
    # The sine modes of this simply supported beam are exact, with the stiffness (2 sin(θ/2))⁴.
    n = 1500
    second_difference = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    K, M = second_difference @ second_difference, sp.eye_array(n)
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    stiffnesses, shapes = (2 * np.sin(angles / 2)) ** 4, np.sin(500 * angles) ** 2 * 2 / (n + 1)
    lowest = stiffnesses[0] ** 0.5
    omega, port = lowest * np.array([0.7, 0.9, 1.1, 1.3]), np.eye(1, n, 499)
    terms = shapes / (stiffnesses + (0.01j * lowest * omega - omega**2)[:, None])
    G = lg.frequency_response(lg.System.second_order(M, 0.01 * lowest * M, K, port.T, port), omega)
    assert pytest.approx(terms.sum(axis=1), rel=2e-6) == G.ravel()
