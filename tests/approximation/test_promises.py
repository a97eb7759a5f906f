"""What ``approximate`` keeps, on seeded models in random units."""

import warnings

import numpy as np
import pytest
from drawn import FAMILIES, frequencies_for, in_random_units, response, true_error
from oracles import transfer

import largegap as lg

STRUCTURES = "rayleigh", "dashpots", "gyroscopic", "free"
SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]


@pytest.fixture(scope="module", params=[*FAMILIES])
def family(request):
    return request.param


@pytest.fixture(scope="module", params=SEEDS)
def case(request, family):
    """Return the draw, the band, the approximation, and its model in the draw's own units."""
    rng = np.random.default_rng([request.param, len(family)])
    draw = FAMILIES[family](rng, rng.choice([60, 300]))
    system, units = in_random_units(rng, draw.system)
    band = draw.band if rng.random() < 0.6 else None
    goal = {"order": int(rng.choice([6, 10, 16]))}
    if band and rng.random() < 0.5:
        goal = {"tolerance": 10 ** rng.uniform(-3, -2)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lg.ConvergenceWarning)
        small = lg.approximate(system, **goal, band=band and tuple(units.speed * np.array(band)))
    assert set(small.shortfalls) <= {lg.Shortfall.ORDER_TOO_LOW_FOR_BAND}
    assert small.error <= goal.get("tolerance", np.inf)
    return draw, band, small, units.undone(small.rom)


def test_the_error_is_honest(case):
    draw, band, small, rom = case
    true = true_error(draw, rom, band)
    assert 0.8 * true - 1e-9 <= small.error <= 3 * true + 1e-6


def test_just_the_poles_that_are_not_stable_stay_so(case):
    draw, _, _, rom = case
    own, true = (np.sort(p[p.real > -1e-5].real) for p in (np.linalg.eigvals(rom.A), draw.poles))
    assert own == pytest.approx(true, abs=1e-5, rel=1e-4)


def test_the_static_gain_is_exact(case):
    draw, _, _, rom = case
    integrates = abs(draw.poles).min() < 1e-5
    point = 1e-4j if integrates else 0
    scale = abs(transfer(draw.system, 1 + 1j)).max()
    expected = pytest.approx(
        transfer(draw.system, point), rel=1e-3 if integrates else 1e-7, abs=1e-9 * scale
    )
    assert transfer(rom, point) == expected


def test_the_form_is_kept(case, family):
    draw, _, small, rom = case
    assert (small.structure is not None) == (family in STRUCTURES)
    if draw.passive:
        G = response(rom, frequencies_for(np.linalg.eigvals(rom.A)))
        taken = np.linalg.eigvalsh(G + G.conj().swapaxes(1, 2))[:, 0]
        assert (taken > -1e-7 * abs(G).max(axis=(1, 2))).all()
