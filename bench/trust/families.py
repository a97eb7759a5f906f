"""Families of models of any size, each with a twin that knows all its modes in closed form."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.random import Generator

import largegap as lg
from bench import plants
from bench.trust.truth import Response, SmallTwin, Twin, dense_response
from bench.vehicles import vehicle
from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array, Sparse

Shapes = Callable[[], Array]


class Member(NamedTuple):
    """The twin takes dense work, so it is made only when it is asked for."""

    system: lg.System
    twin: Callable[[], Twin]


def between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _tridiagonal(n: int, below: float, middle: float, above: float) -> Sparse:
    return sp.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n), dtype=float)


def difference(n: int) -> Sparse:
    return sp.csr_array(sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1))


def sines(n: int) -> Array:
    """The eigenvectors of every symmetric tridiagonal matrix with constant diagonals."""
    steps = np.arange(1, n + 1)
    return np.sqrt(2 / (n + 1)) * np.sin(np.outer(steps, steps) * np.pi / (n + 1))


def _plate_shapes(k: int) -> Array:
    return np.kron(sines(k), sines(k))


def _diagonal(matrix: Sparse, shapes: Array, others: Array | None = None) -> Array:
    return np.einsum("ij,ij->j", shapes, matrix @ (shapes if others is None else others))


def _points(rng: Generator, allowed: Array, size: int, count: int = 1) -> tuple[Array, Array]:
    """Return B and C at some of the allowed unknowns. Half the time they are the same ones."""
    places = rng.choice(allowed[len(allowed) // 10 : -len(allowed) // 10], (2, count), False)
    B, C = np.zeros((2, size, count))
    B[places[0], np.arange(count)] = C[places[rng.integers(2)], np.arange(count)] = 1
    return B, C.T


def _modal_sum(each: Response, into: Array, out: Array) -> Response:
    """``each`` takes a column of points to the response of every mode, as a row."""
    residues = (out.T[:, :, None] * into[:, None, :]).reshape(len(into), -1).astype(complex)

    def response(points: Array) -> Array:
        batches = np.array_split(points, 1 + len(points) // 100)
        sums = np.vstack([each(batch[:, None]) @ residues for batch in batches])
        return sums.reshape(len(points), len(out), -1)

    return response


def _growing(poles: Array, into: Array, out: Array) -> Array:
    """Return the unstable poles, each as often as the rank of its residue."""
    found: list[complex] = []
    left = np.flatnonzero(poles.real > 0)
    while left.size:
        same = abs(poles[left] - poles[left[0]]) < 1e-11 * abs(poles).max()
        residue = out[:, left[same]] @ into[left[same]]
        rank = np.linalg.matrix_rank(residue, 1e-11 * abs(into).max() * abs(out).max())
        found += [poles[left[0]]] * int(rank)
        left = left[~same]
    return np.array(found, complex)


def _first_order(poles: Array, into: Array, out: Array, rate: float) -> Twin:
    response = _modal_sum(lambda s: 1 / (s - poles), into, out)
    twin = Twin(poles.astype(complex), response, _growing(poles, into, out), rate)
    twin.residues = out.T[:, :, None] * into[:, None, :]
    return twin


def _second_order(
    damping: Array, stiffness: Array, into: Array, out: Array, zero: tuple[float, float] = (0, 1)
) -> Twin:
    """Each mode is ``(zero[0] s + zero[1]) / (s² + damping s + stiffness)``."""
    root = np.sqrt(damping**2 / 4 - stiffness + 0j)
    far = -damping / 2 - np.where((root * np.conj(damping)).real < 0, -root, root)
    poles = np.r_[far, stiffness / far]
    response = _modal_sum(
        lambda s: (zero[0] * s + zero[1]) / ((s + damping) * s + stiffness), into, out
    )
    growing = poles[(poles.real > 0) & np.tile(abs(into).max(1) * abs(out).max(0) > 1e-11, 2)]
    twin = Twin(poles, response, growing, float(np.sqrt(np.sort(abs(stiffness))[1])) / 2)
    shares = (zero[0] * poles + zero[1]) / (poles - np.roll(poles, len(far)))
    twin.residues = np.tile(out.T[:, :, None] * into[:, None, :], (2, 1, 1)) * shares[:, None, None]
    return twin


def _real_form(twin: Twin) -> Twin:
    """Return the twin of ``[[Re, −Im], [Im, Re]]``, for one with complex coefficients."""

    def response(points: Array) -> Array:
        own, mirrored = twin.response(points), twin.response(points.conj()).conj()
        real, imaginary = (own + mirrored) / 2, (own - mirrored) / 2j
        return np.block([[real, -imaginary], [imaginary, real]])

    poles, growing = (np.r_[values, values.conj()] for values in (twin.poles, twin.growing))
    return Twin(poles, response, growing, twin.rate)


def resonators(rng: Generator, states: int) -> Member:
    """A chain of coupled cavities with a Q of 1e4 to 1e8, in complex amplitudes."""
    n, carrier, coupling = states // 2, between(rng, 1e4, 1e8), between(rng, 5, 200)
    hopping, identity = _tridiagonal(n, coupling, carrier, coupling), sp.eye_array(n)
    B, C = _points(rng, np.arange(n // 2, n // 2 + 12), n)

    def twin() -> Twin:
        band, shapes = 2 * coupling * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)), sines(n)
        poles = 1j * (carrier + band) - 1
        return _real_form(_first_order(poles, shapes.T @ B, C @ shapes, carrier))

    return Member(lg.System(1j * hopping - identity, B, C, E=identity), twin)


def _pinned_beam(elements: int, load: float) -> tuple[Sparse, Sparse, Shapes, Array]:
    """Return M, K, the mode shapes and the deflections' rows, under a share of Euler's load."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    slope = [[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]
    stiffness = np.divide(bending, h**3) - load * np.pi**2 * np.divide(slope, 30 * h)
    ends = (2 * np.arange(elements)[:, None] + np.arange(4)).ravel()
    gather = sp.eye_array(2 * elements + 2, format="csr")[ends]
    free = np.delete(np.arange(2 * elements + 2), [0, 2 * elements])
    M, K = (
        sp.csc_array(gather.T @ sp.kron(sp.eye_array(elements), units * part) @ gather)[free][
            :, free
        ]
        for part in (np.multiply(mass, h / 420), stiffness)
    )
    return M, K, partial(_beam_shapes, M, K, free), np.flatnonzero(free % 2 == 0)


def _beam_shapes(M: Sparse, K: Sparse, free: Array) -> Array:
    """For each wave number, the deflections are a sine and the slopes a cosine."""
    elements = len(free) // 2
    angles = np.outer(np.arange(elements + 1), np.arange(elements + 1)) * np.pi / elements
    waves = np.zeros((2, 2 * elements + 2, elements + 1))
    waves[0, ::2], waves[1, 1::2] = np.sin(angles), np.cos(angles) / (1 / elements)
    pairs = waves[:, free, 1:-1]
    masses, stiffnesses = (
        np.transpose([[_diagonal(X, a, b) for a in pairs] for b in pairs]) for X in (M, K)
    )
    mixes = np.array([la.eigh(k, m)[1] for k, m in zip(stiffnesses, masses, strict=True)])
    shapes = np.hstack([*np.einsum("aik,kab->bik", pairs, mixes), waves[1][free][:, [0, -1]]])
    return shapes / np.sqrt(_diagonal(M, shapes))


def _structure(
    rng: Generator, M: Sparse, K: Sparse, modes: Shapes, nodes: Array, factors: tuple[float, float]
) -> Member:
    """Give a structure Rayleigh damping, a force, and a sensor of position or of rate."""
    a, b = factors
    B, C = _points(rng, nodes, M.shape[0])
    rate = rng.random() < 0.3
    zero = (1, 0) if rate else (0, 1)

    def twin() -> Twin:
        squares = _diagonal(K, shapes := modes())
        return _second_order(a + b * squares, squares, shapes.T @ B, C @ shapes, zero)

    sensor = {"Cv": C} if rate else {"C": C}
    return Member(lg.System.second_order(M, a * M + b * K, K, B, **sensor), twin)


def _rayleigh(rng: Generator) -> tuple[float, float]:
    """Return factors for a first mode near 10 rad/s: on K, on M, or on both."""
    a, b = between(rng, 0.02, 1), between(rng, 2e-5, 3e-3)
    return [(0, b), (0, b), (a, b), (a, 0)][rng.integers(4)]


def beams(rng: Generator, states: int) -> Member:
    """A pinned beam in cubic elements, whose stiffness has a condition number near 1e12."""
    return _structure(rng, *_pinned_beam(states // 4, 0), _rayleigh(rng))


def buckling(rng: Generator, states: int) -> Member:
    """The same beam under a load a little or well on either side of Euler's."""
    load = 1 + rng.choice([-1, 1]) * between(rng, 0.05, 0.8)
    factors = between(rng, 0.1, 2), between(rng, 1e-4, 3e-3)
    return _structure(rng, *_pinned_beam(states // 4, load), factors)


def plates(rng: Generator, states: int) -> Member:
    """A simply supported plate, which has double modes if it is square."""
    k = int(np.ceil(np.sqrt(states / 2)))
    line = _tridiagonal(k, -1, 2, -1) * (k + 1) ** 2 / 2
    laplacian = sp.kronsum(line, line * rng.choice([1, rng.uniform(0.4, 0.9)]))
    shapes, every = partial(_plate_shapes, k), np.arange(k * k)
    M = sp.eye_array(k * k)
    return _structure(rng, M, laplacian @ laplacian, shapes, every, _rayleigh(rng))


def rotors(rng: Generator, states: int) -> Member:
    """A spinning shaft. Its internal damping feeds each whirl that is slower than the spin."""
    M, K, modes, nodes = _pinned_beam(states // 8, 0)
    spin, outer, inner = rng.uniform(3, 30), between(rng, 0.02, 0.5), between(rng, 3e-4, 3e-3)
    drag, twist = outer - 1j * spin * rng.uniform(0.02, 0.3), 1 - 1j * spin * inner
    B, C = _points(rng, nodes, M.shape[0])

    def twin() -> Twin:
        squares = _diagonal(K, shapes := modes())
        ports = shapes.T @ B, C @ shapes
        return _real_form(_second_order(drag + inner * squares, twist * squares, *ports))

    return Member(lg.System.second_order(M, drag * M + inner * K, twist * K, B, C), twin)


def lines(rng: Generator, states: int) -> Member:
    """A transmission line with little loss, shorted at both ends: all its poles hug the axis."""
    n, impedance = states // 2, between(rng, 1, 300)
    leak, drop = between(rng, 0.03, 1), between(rng, 0.03, 1)
    links = difference(n) * (n + 1)
    E = sp.diags_array(np.r_[np.full(n, 1 / impedance), np.full(n + 1, impedance)])
    losses = sp.diags_array(np.r_[np.full(n, leak), np.full(n + 1, drop)]) @ E
    A = sp.block_array([[None, -links.T], [links, None]]) - losses
    B, C = _points(rng, np.arange(n), 2 * n + 1)

    def twin() -> Twin:
        squares = _diagonal(links.T @ links, shapes := sines(n)) + leak * drop
        ports = impedance * shapes.T @ B[:n], C[:, :n] @ shapes
        return _second_order(np.full(n, leak + drop), squares, *ports, (1, drop))

    return Member(lg.System(A, B, C, E=E), twin)


def _transport(rng: Generator, n: int, speed: float, reaction: float) -> Member:
    """``x' = x_zz − speed x_z + reaction x`` on the unit interval, by central differences."""
    below, above = (n + 1) ** 2 + np.array([1, -1]) * speed * (n + 1) / 2
    middle = reaction - 2 * (n + 1) ** 2
    source = rng.uniform(0.2, 0.6)
    places = np.array([source, source + rng.uniform(-0.05, 0.3)])
    B, C = np.exp(-(((np.arange(1, n + 1) / (n + 1) - places[:, None]) / 0.02) ** 4))

    def response(points: Array) -> Array:
        bands = np.outer([-above, 0, -below], np.ones(n, complex))
        values = []
        for point in points:
            bands[1] = point - middle
            values.append(C @ la.solve_banded((1, 1), bands, B + 0j, check_finite=False))
        return np.reshape(values, (-1, 1, 1))

    poles = middle + 2 * np.sqrt(below * above) * np.cos(np.arange(1, n + 1) * np.pi / (n + 1))
    twin = partial(Twin, poles + 0j, response, poles[poles > 0] + 0j, 10 + 5 * speed)
    return Member(lg.System(_tridiagonal(n, below, middle, above), B, C, E=sp.eye_array(n)), twin)


def convection(rng: Generator, states: int) -> Member:
    """Transport at a Péclet number up to 300, with a weak reaction."""
    speed = between(rng, 3, min(300, states))
    return _transport(rng, states, speed, rng.uniform(0, 25 + 3 * speed))


def amplifiers(rng: Generator, states: int) -> Member:
    """Transport with a reaction so strong that a disturbance grows by up to e⁷⁰ on its way out."""
    speed = between(rng, 30, 150) * min(1, states / 600)
    return _transport(rng, states, speed, rng.uniform(0.5, 1.05) * speed**2 / 4)


def reactions(rng: Generator, states: int) -> Member:
    """A reacting plate in bilinear elements, with up to some 20 unstable poles, perhaps double."""
    k = int(np.ceil(np.sqrt(states)))
    stiffness, mass = _tridiagonal(k, -1, 2, -1) * (k + 1) ** 2, _tridiagonal(k, 1, 4, 1) / 6
    aspect, E = rng.choice([1, rng.uniform(0.4, 0.9)]), sp.kron(mass, mass)
    A = between(rng, 10, 250) * E - sp.kron(stiffness, mass) - aspect * sp.kron(mass, stiffness)
    B, C = _points(rng, np.arange(k * k), k * k, rng.integers(1, 3))

    def twin() -> Twin:
        shapes = _plate_shapes(k)
        shapes /= np.sqrt(_diagonal(E, shapes))
        return _first_order(_diagonal(A, shapes), shapes.T @ B, C @ shapes, 30.0)

    return Member(lg.System(A, B, C, E=E), twin)


def flows(rng: Generator, states: int) -> Member:
    """Stokes flow in a box with slip, on a staggered grid, with a force that feeds its vortices."""
    k = int(np.ceil(np.sqrt(states / 2))) + 1
    D, aspect = difference(k - 1) * k, rng.uniform(0.6, 0.95)
    cells, faces = sp.eye_array(k), sp.eye_array(k - 1)
    J = sp.hstack([sp.kron(D, cells), aspect * sp.kron(cells, D)], format="csr")
    curl = sp.vstack([aspect * sp.kron(faces, D), -sp.kron(D, faces)])
    E = sp.eye_array(n := J.shape[1])
    A = rng.uniform(0, 45) * E - curl @ curl.T - J.T @ J
    B, C = _points(rng, np.arange(n), n)

    def twin() -> Twin:
        shapes = curl @ _plate_shapes(k - 1)
        shapes /= la.norm(shapes, axis=0)
        return _first_order(_diagonal(A, shapes), shapes.T @ B, C @ shapes, 30.0)

    return Member(lg.System(A, B, C, E=E, J=J[1:]), twin)


def copies(rng: Generator, states: int) -> Member:
    """Two or three like rods side by side, so that every pole and every crossing is repeated."""
    count = int(rng.integers(2, 4))
    n, each = states // count + 1, np.eye(count)
    A = _tridiagonal(n, 1, -2, 1) * (n + 1) ** 2 + rng.uniform(5, 20) * sp.eye_array(n)
    B, C = _points(rng, np.arange(n), n)

    def twin() -> Twin:
        poles = np.tile(_diagonal(A, shapes := sines(n)), count)
        return _first_order(poles, np.kron(each, shapes.T @ B), np.kron(each, C @ shapes), 20.0)

    parts = sp.kron(each, A), np.kron(each, B), np.kron(each, C)
    return Member(lg.System(*parts, E=sp.eye_array(n * count)), twin)


def platoons(rng: Generator, states: int) -> Member:
    """Vehicles on a ring, each following the next. Waves of slowing travel back along it."""
    n, drag, anchor = states // 2, between(rng, 0.3, 3), between(rng, 1, 100)
    follow, closing = rng.uniform(0.2, 0.9) * drag * np.sqrt(anchor), between(rng, 0.01, 1)
    identity = sp.eye_array(n)
    gaps = identity - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    # The sensors are behind the actuators. Once around the ring, G would be below rounding error.
    B, C = _points(rng, n // 2 + np.arange(6, 12), n)[0], _points(rng, n // 2 + np.arange(6), n)[1]

    def twin() -> Twin:
        waves = np.exp(2j * np.pi * np.outer(np.arange(n), np.arange(n)) / n)
        lags = 1 - waves[1]
        modes = drag + closing * lags, anchor + follow * lags
        return _second_order(*modes, waves.conj().T @ B / n, C @ waves)

    D, K = drag * identity + closing * gaps, anchor * identity + follow * gaps
    return Member(lg.System.second_order(identity, D, K, B, C), twin)


def chemistry(rng: Generator, states: int) -> Member:
    """An activator and an inhibitor that diffuse on a plate, and oscillate or form patterns."""
    k = int(np.ceil(np.sqrt(states / 2)))
    line = _tridiagonal(k, -1, 2, -1) * (k + 1) ** 2
    laplacian = sp.kronsum(line, rng.uniform(0.4, 0.9) * line)
    feed, spread = (
        rng.uniform(1.5, 3),
        between(rng, 2e-3, 2e-2) * np.array([1, between(rng, 0.3, 8)]),
    )
    rate = (1 + feed**2) * rng.uniform(0.7, 1.15)
    kinetics = np.array([[rate - 1, feed**2], [-rate, -(feed**2)]])
    A = sp.kron(kinetics, sp.eye_array(k * k)) - sp.kron(np.diag(spread), laplacian)
    B, C = _points(rng, np.arange(k * k), k * k)

    def twin() -> Twin:
        shapes = _plate_shapes(k)
        own = kinetics.diagonal()[:, None] - np.outer(spread, _diagonal(laplacian, shapes))
        modes = -own.sum(axis=0), own.prod(axis=0) + rate * feed**2
        return _second_order(*modes, shapes.T @ B, C @ shapes, (0, -rate))

    return Member(lg.System(A, np.r_[B, 0 * B], np.c_[0 * C, C], E=sp.eye_array(2 * k * k)), twin)


def irregular(rng: Generator, states: int) -> Member:
    """Small uneven models of five kinds with weak or sharp modes planted, each its own twin."""
    kind = rng.choice(list(plants.FAMILIES))
    system = plants.random_plant(rng, kind, int(rng.integers(30, 230)))
    poles, response = dense_response(*plants.explicit(system))
    rigid = abs(poles) < 1e-5
    return Member(system, partial(Twin, poles, response, poles[(poles.real > 0) & ~rigid], 5.0))


def vehicles(rng: Generator, states: int) -> Member:
    """Integrators and undamped pairs, some hidden, that a plate of 10,000 nodes pushes on.

    The plate is read through a few of its modes, which makes the twin small.
    """
    blocks, k, count = vehicle(rng), 100 if states > 1000 else 8, 12
    line = _tridiagonal(k, 1, -2, 1) * (k + 1) ** 2 * between(rng, 0.02, 0.5)
    plate, waves = sp.kronsum(line, rng.uniform(0.4, 0.9) * line), sines(k)[:, :4]
    shapes = np.kron(waves, waves)[:, :count]
    (p, m), modes = blocks.whole.D.shape, _diagonal(plate, shapes)
    B = _points(rng, np.arange(k * k), k * k, m)[0] * k * abs(modes).min() / count
    pushes, shown = rng.standard_normal((m, count)) / 3, rng.standard_normal((p, count))

    def joined(part: StateSpace, A: Sparse, B: Array, shapes: Array) -> StateSpace:
        A = sp.block_array([[A, None], [sp.csr_array(part.B @ pushes @ shapes.T), part.A]])
        return StateSpace(A, np.r_[B, part.B], np.c_[shown @ shapes.T, part.C], part.D)

    small = joined(blocks.minimal, sp.diags_array(modes), shapes.T @ B, np.eye(count))
    poles = np.r_[
        modes, np.where(abs(blocks.poles.real) < 1e-9, 1j * blocks.poles.imag, blocks.poles)
    ]
    A, B, C, _ = joined(blocks.whole, plate, B, shapes)
    twin = partial(SmallTwin, small._replace(A=small.A.toarray()), poles, 1.0)
    return Member(lg.System(A, B, C, E=sp.eye_array(len(B))), twin)


FAMILIES: dict[str, Callable[[Generator, int], Member]] = {
    family.__name__: family
    for family in (
        resonators,
        beams,
        buckling,
        plates,
        rotors,
        lines,
        convection,
        amplifiers,
        reactions,
        flows,
        copies,
        irregular,
        platoons,
        chemistry,
        vehicles,
    )
}
