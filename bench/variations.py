"""The plain member of each family at any size, and its ordinary variations."""

import zlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import eigsh

import largegap as lg
from bench import rewritings
from bench.trust import families
from largegap.solvers.constraints import saddle_point_pencil
from largegap.solvers.interface import Array, Sparse

Variation = Callable[[Generator, lg.System], lg.System]
# The damping ratio of a structure's first mode.
_RATIO = 0.01


def _solids(rng: Generator, states: int) -> lg.System:
    return lg.problems.bracket((states / 2 / 14592) ** (1 / 3))


def _of_trust(name: str) -> Callable[[Generator, int], lg.System]:
    return lambda rng, states: families.FAMILIES[name](rng, states).system


# The other families of the trust benchmark have a size of their own.
FAMILIES = {
    name: _of_trust(name) for name in families.FAMILIES if name not in ("irregular", "vehicles")
} | {"solids": _solids}
STRUCTURES = "beams", "plates", "solids"


def _parts(system: lg.System) -> tuple[Sparse, Sparse, Array, Array, float]:
    """Return M, K, B, the places of the sensors, and the first frequency."""
    n = system.order // 2
    M, K = system.E[n:, n:], -system.A[n:, :n]
    first = float(np.sqrt(eigsh(K, 1, M, sigma=0, v0=np.ones(n))[0][0]))
    return M, K, system.B[n:], system.C[:, :n] + system.C[:, n:], first


def _damped(
    on_mass: float, on_stiffness: float, dashpots: float = 0, sensor: str = "C"
) -> Variation:
    """Each share is of the damping of the first mode. The dashpots are at the loads."""

    def variation(rng: Generator, system: lg.System) -> lg.System:
        M, K, B, C, first = _parts(system)
        spots = sp.diags_array(1.0 * (abs(B) == abs(B).max(axis=0)).any(axis=1))
        spots *= dashpots * first * M.diagonal().sum() / spots.sum() / 4
        D = 2 * _RATIO * (on_mass * first * M + on_stiffness / first * K + spots)
        return lg.System.second_order(M, D, K, B, **{sensor: C})

    return variation


def _with_gain(factor: float) -> Variation:
    return lambda rng, system: lg.System(
        system.A, factor * system.B, system.C, system.E, J=system.J
    )


def _moved_sensor(rng: Generator, system: lg.System) -> lg.System:
    """Measure where the load is."""
    return lg.System(system.A, system.B, system.B.T, system.E, J=system.J)


def _rate(system: lg.System) -> float:
    """A corner among the dynamics that matter."""
    return float(np.median(abs(lg.reduce(system, 4, time_limit=5).shifts)))


def _behind_a_lag(rng: Generator, system: lg.System) -> lg.System:
    (A, B, C, E, J), m = (getattr(system, name) for name in "ABCEJ"), system.inputs
    corner = 3 * _rate(system) * np.eye(m)
    return lg.System(
        sp.block_array([[A, sp.csr_array(B)], [None, -corner]]),
        np.r_[0 * B, corner],
        np.pad(C, ((0, 0), (0, m))),
        sp.block_diag([E, np.eye(m)]),
        J=None if J is None else sp.hstack([J, sp.csr_array((J.shape[0], m))]),
    )


def _with_a_filter(rng: Generator, system: lg.System) -> lg.System:
    """Put a filter of second order behind each sensor."""
    (A, B, C, E, J), p = (getattr(system, name) for name in "ABCEJ"), system.outputs
    corner, each = 3 * _rate(system), np.eye(p)
    own = np.kron(corner * np.array([[0, 1], [-1, -1.4]]), each)
    return lg.System(
        sp.block_array([[A, None], [sp.csr_array(np.r_[0 * C, corner * C]), own]]),
        np.pad(B, ((0, 2 * p), (0, 0))),
        np.c_[0 * C, each, 0 * each],
        sp.block_diag([E, np.eye(2 * p)]),
        J=None if J is None else sp.hstack([J, sp.csr_array((J.shape[0], 2 * p))]),
    )


def _shuffled(rng: Generator, system: lg.System) -> lg.System:
    if system.J is not None:
        pencil = saddle_point_pencil(system.A, system.E, system.J)
        extra = (0, pencil.constraints)
        B, C = np.pad(system.B, (extra, (0, 0))), np.pad(system.C, ((0, 0), extra))
        system = lg.System(pencil.A, B, C, pencil.E)
    return rewritings.shuffled(rng, system)


VARIATIONS: dict[str, Variation] = {
    "plain": lambda rng, system: system,
    "mass-damping": _damped(1, 0),
    "dashpots": _damped(0, 0.01, 1),
    "rate-sensor": _damped(0, 1, sensor="Cv"),
    "high-gain": _with_gain(1e3),
    "low-gain": _with_gain(1e-3),
    "collocated": _moved_sensor,
    "units": lambda rng, system: rewritings.in_other_units(rng, system, 4),
    "time-unit": lambda rng, system: rewritings.in_other_time(system, 1e6),
    "shuffled": _shuffled,
    "lag": _behind_a_lag,
    "filter": _with_a_filter,
}


def variations_of(family: str) -> list[str]:
    lacking = (
        ["collocated"] if family in STRUCTURES else ["mass-damping", "dashpots", "rate-sensor"]
    )
    return [name for name in VARIATIONS if name not in lacking]


def varied(family: str, states: int, variation: str) -> lg.System:
    """A plain structure has its damping in proportion to its stiffness."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), 1])
    plain = FAMILIES[family](rng, states)
    if family in STRUCTURES:
        plain = _damped(0, 1)(rng, plain)
    return VARIATIONS[variation](rng, plain)
