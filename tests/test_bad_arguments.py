"""Whatever a public call is given, it returns or raises an error that names the cause."""

import inspect
import warnings

import numpy as np
import pytest

import largegap as lg
from largegap.errors import Breakdown, public

NONSENSE = [None, "text", -1, 0, np.nan, np.inf, 1j, True, [], [[1, 2], [3]], {}, object()]
EXTREME = [1e-300, 1e300, (1e-300, 2e-300), (0, 1e300)]


def plant():
    return lg.System([[1.0, 1], [0, -3]], [[1.0, 0], [1, 1]], [[1.0, 0], [1, 1]])


def calls():
    system, rom, K = plant(), lg.System([[1.0]], [[1.0, 1]], [[1.0], [1]]), -3 * np.eye(2)
    ports = {"controls": [1], "measurements": [1], "effort": 1, "noise": 1}
    both = {"system": system, "rom": rom}
    return {
        lg.System: {"A": system.A, "B": system.B, "C": system.C},
        lg.System.second_order: {"M": [[1]], "D": [[1]], "K": [[1]], "B": [1], "C": [1]},
        lg.System.from_operators: {"A": system.A, "B": system.B, "C": system.C},
        lg.reduce: {"system": system, "order": 1},
        lg.gap_irka: {"system": system, "order": 1},
        lg.irka: {"system": system, "order": 2},
        lg.lqg_bt: {"system": system, "order": 1},
        lg.reduce_orders: {"system": system, "orders": [1]},
        lg.approximate: {"system": system},
        lg.h2_gap: both,
        lg.hinf_gap: both,
        lg.l2_error: both,
        lg.frequency_response: {"system": system, "frequencies": [1]},
        lg.poles: {"system": system},
        lg.unstable_poles: {"system": system},
        lg.check_loop: {"system": system, "controller": K},
        lg.simulate: {"system": system, "times": [0, 1], "u": 1, "controller": K},
        lg.stabilize: {"system": system},
        lg.regulate: {"system": system, **ports},
        lg.design_controller: {"result": lg.reduce(system, 2)},
        lg.stabilize(system).sampled: {"dt": 0.01},
        lg.theory.coprime_factors: {"system": system},
        lg.theory.characteristic_values: {"system": system},
        lg.theory.pole_residue_gap: both,
        lg.theory.gap_sums: both,
        lg.theory.l2_bounds: both,
        lg.interop.to_scipy: {"system": system},
        lg.interop.from_scipy: {"model": lg.interop.to_scipy(system)},
        lg.problems.convection_diffusion: {"k": 3},
        lg.problems.reaction_diffusion: {"k": 3},
    }


CALLS = {function.__name__: (function, options) for function, options in calls().items()}


def breakdowns(function, options, values):
    """Return each argument that ends in a failure which no check foresaw."""
    found = []
    for name in inspect.signature(function).parameters:
        for value in values:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**options | {name: value})
            except Breakdown as error:
                found.append(f"{name}={value!r}: {error.__cause__!r}")
            except lg.LargeGapError:
                continue
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_each_bad_argument_has_a_message_of_its_own(name):
    assert breakdowns(*CALLS[name], NONSENSE + EXTREME) == []


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("regulate", {"sensor": 0}, "measurements are zero"),
        ("regulate", {"actuator": 0}, "controls do not act"),
        ("regulate", {"system": lg.System([[1.0]], [[1, 0]], [[1], [1]])}, "controls do not act"),
        ("stabilize", {"sensor": 0}, "measurements are zero"),
        ("regulate", {"effort": 1e-300}, "effort is 1e-300"),
        ("check_loop", {"delay": 1e-300}, "delay is 1e-300"),
        ("approximate", {"band": (0, 1e-300)}, "band is 1e-300"),
        ("simulate", {"u": lambda t: 1 / int(t)}, "u failed at t = 0"),
    ],
)
def test_the_cause_is_named(name, changes, words):
    function, options = CALLS[name]
    with pytest.raises(lg.ModelError, match=words):
        function(**options | changes)


def test_an_unforeseen_failure_keeps_its_cause_and_names_the_numbers():
    with pytest.raises(lg.LargeGapError, match=r"ZeroDivisionError.*gain=0") as caught:
        public(lambda gain: 1 / gain)(0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_misspelt_argument_is_pythons_own_error():
    with pytest.raises(TypeError, match="ordre"):
        lg.reduce(plant(), ordre=1)
