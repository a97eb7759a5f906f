"""Small plants with poles on the imaginary axis, some of them hidden, in any coordinates."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.random import Generator

from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array


class Vehicle(NamedTuple):
    """``whole`` is ``minimal`` with marginal modes that the inputs or the outputs do not see."""

    minimal: StateSpace
    whole: StateSpace
    poles: Array
    hidden: Array


def _chain(rng: Generator, length: int) -> Array:
    return np.diag(10 ** rng.uniform(-0.3, 0.3, length - 1), 1)


def _pair(frequency: float, growth: float = 0.0) -> Array:
    return np.array([[growth, frequency], [-frequency, growth]])


def _poles(blocks: list[Array]) -> Array:
    return np.concatenate([np.empty(0, complex), *map(la.eigvals, blocks)])


def vehicle(rng: Generator, most_ports: int = 3) -> Vehicle:
    """Draw chains of up to four integrators, undamped pairs, and unstable and stable poles.

    Its rates are near 1.
    """
    chains = [_chain(rng, int(k)) for k in rng.integers(1, 5, rng.integers(most_ports + 1))]
    pairs = [_pair(10 ** rng.uniform(-0.5, 1)) for _ in range(rng.choice([not chains, 1, 2]))]
    others = [np.array([[-(10 ** rng.uniform(-1, 1.5))]]) for _ in range(rng.integers(4))]
    for growth in 10 ** rng.uniform(-1, 0.3, rng.choice([0, 0, 1, 2])):
        others.append(_pair(rng.uniform(0.5, 3), growth) if rng.random() < 0.3 else [[growth]])
    blocks = [*chains, *pairs, *others]
    A = la.block_diag(*blocks)
    m, p = rng.integers(max(len(chains), 1), most_ports + 1, 2)
    B, C = rng.standard_normal((len(A), m)), rng.standard_normal((p, len(A)))
    if rng.random() < 0.5:  # A force at one end of each chain, and a sensor at the other.
        ends = np.cumsum([0, *map(len, chains)])
        B[: ends[-1]], C[:, : ends[-1]] = 0, 0
        B[ends[1:] - 1, np.arange(len(chains))] = C[np.arange(len(chains)), ends[:-1]] = 1
    whole = minimal = StateSpace(A, B, C, np.zeros((p, m)))

    unseen = []
    for _ in range(rng.integers(3)):
        kinds = [_chain(rng, 1), _chain(rng, int(rng.integers(2, 5))), _pair(rng.uniform(1, 5))]
        kinds += pairs[:1]
        unseen.append(kinds[rng.integers(len(kinds))])
        if rng.random() < 0.5:
            whole = _with_undriven(rng, whole, unseen[-1], len(A))
        else:
            whole = _with_undriven(rng, whole.dual(), unseen[-1], len(A)).dual()
    return Vehicle(minimal, whole, _poles(blocks), _poles(unseen))


def _with_undriven(rng: Generator, model: StateSpace, block: Array, seen: int) -> StateSpace:
    """Add states that nothing drives. They may push the first ``seen`` states, and the outputs."""
    A, B, C = la.block_diag(model.A, block), np.pad(model.B, ((0, len(block)), (0, 0))), model.C
    A[:seen, model.order :] = (rng.random() < 0.4) * rng.standard_normal((seen, len(block)))
    out = (rng.random() < 0.7) * rng.standard_normal((len(C), len(block)))
    return StateSpace(A, B, np.hstack([C, out]), model.D)


def mixed(rng: Generator, model: StateSpace) -> StateSpace:
    """Return the model in its own states, in rotated ones, or in any at all."""
    random = rng.standard_normal((model.order, model.order))
    V = [np.eye(model.order), la.qr(random)[0], random][rng.integers(3)]
    return model.project(V, la.inv(V).T)
