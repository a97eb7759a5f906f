"""The judge itself, against dense eigenvalues of small members of its families."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import transfer

from bench.plants import explicit
from bench.trust.controllers import textbook
from bench.trust.families import FAMILIES
from bench.trust.truth import loop_of


@pytest.mark.parametrize("family", FAMILIES)
def test_the_twin_has_the_response_and_the_limits_of_its_model(family):
    rng = np.random.default_rng(1)
    system, make_twin = FAMILIES[family](rng, 64)
    twin = make_twin()
    point = (0.3 + 1j) * twin.rate
    expected = transfer(system, point)
    assert la.norm(twin.response(np.array([point]))[0] - expected) < 1e-8 * la.norm(expected)
    A, B, C = explicit(system)
    for _ in range(4):
        K = textbook(rng, system, twin.rate)[1]
        loop = loop_of(twin, K)
        gains = 0.9 / loop.peak * 4.0 ** np.arange(4)
        for gain in np.r_[gains, np.outer(loop.limits(gains), [0.98, 1.02]).ravel()]:
            for turn in 0.0, 0.4:
                factor = gain * np.exp(1j * turn)
                closed = np.block([[A + factor * B @ K.D @ C, factor * B @ K.C], [K.B @ C, K.A]])
                growth = la.eigvals(closed).real.max()
                assert abs(growth) < 1e-6 or loop.is_stable(gain, turn) == (growth < 0)
