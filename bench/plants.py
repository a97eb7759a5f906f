"""Seeded random plants from five families, well scaled, with modes planted to be missed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import spsolve

import largegap as lg
from largegap.solvers.interface import Array, Sparse


class Plant(NamedTuple):
    """``E x' = A x + Jᵀ p``, ``J x = 0``, or with ``damping``, ``E q'' + damping q' = A q``.

    The loop is to cross over near ``rate``.
    """

    A: Sparse
    E: Sparse
    rate: float
    J: Sparse = None
    damping: Sparse = None


def _difference(n: int) -> Sparse:
    """From n nodes, held at both ends, to the n + 1 links between them."""
    return sp.csr_array(sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1))


def _uneven(rng: Generator, n: int) -> Sparse:
    return sp.diags_array(rng.uniform(0.5, 2, n))


def diffusion(rng: Generator, n: int) -> Plant:
    k = int(np.ceil(np.sqrt(n)))
    D, eye = _difference(k) * (k + 1), sp.eye_array(k)
    gradient = sp.vstack([sp.kron(D, eye), sp.kron(eye, D)])
    line = sp.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(k, k))
    E = sp.kron(line, line) if rng.random() < 0.5 else sp.eye_array(k * k)
    drift = sp.kron(sp.eye_array(k, k=1) - sp.eye_array(k, k=-1), eye) * (k + 1) / 2
    A = -gradient.T @ _uneven(rng, gradient.shape[0]) @ gradient + rng.uniform(0, 8) * drift
    return Plant(A + rng.uniform(0, 55) * E, E, 40.0)


def waves(rng: Generator, n: int) -> Plant:
    k = n // 2
    D = _difference(k)[1:] * k
    losses = rng.uniform(0.3, 2) * sp.eye_array(k) + 10 ** rng.uniform(-2.5, -1.5) * D.T @ D
    A = sp.block_array([[-rng.uniform(0, 1) * sp.eye_array(k), D], [-D.T, -losses]])
    return Plant(A, _uneven(rng, 2 * k), 4.0)


def structures(rng: Generator, n: int) -> Plant:
    k, free = n // 2, rng.random() < 0.3
    D = _difference(k)[1:-1] if free else _difference(k)[:-1]
    K, M = k**2 * D.T @ _uneven(rng, D.shape[0]) @ D, _uneven(rng, k)
    damping = rng.choice([0, rng.uniform(0, 0.5)]) * M + 10 ** rng.uniform(-2.5, -1.5) * K
    return Plant(-K, M, 4.0, damping=damping)


def circuits(rng: Generator, n: int) -> Plant:
    """A lossy line in nodal analysis. Some nodes have no capacitor, and one may be active."""
    k = n // 2
    links = _difference(k)[1:] * np.sqrt(k)
    bare = rng.random(k) < rng.choice([0, 0.2])
    leaks = rng.uniform(0.2, 2, k) + k * bare
    leaks[rng.choice(np.flatnonzero(~bare))] -= rng.choice([0, 12])
    A = sp.block_array(
        [[-sp.diags_array(leaks) - 0.05 * links.T @ links, -links.T], [links, -3 * _uneven(rng, k)]]
    )
    return Plant(A, _uneven(rng, 2 * k) @ sp.diags_array(np.r_[~bare, np.ones(k)]), 3.0)


def flows(rng: Generator, n: int) -> Plant:
    """Oseen's equations on a staggered grid, with a force that may feed a vortex."""
    k = int(np.ceil(np.sqrt(n / 2))) + 1
    D, cells, faces = _difference(k - 1) * k, sp.eye_array(k), sp.eye_array(k - 1)
    J = sp.hstack([sp.kron(D, cells), sp.kron(cells, D)])

    def transport(size: int) -> Sparse:
        second, first = _difference(size), sp.eye_array(size, k=1) - sp.eye_array(size, k=-1)
        return -0.05 * k**2 * second.T @ second + rng.uniform(-0.4, 0.4) * k * first

    along, across = transport(k - 1), transport(k)
    u = sp.kron(along, cells) + sp.kron(faces, across)
    v = sp.kron(cells, along) + sp.kron(across, faces)
    E = sp.eye_array(J.shape[1])
    return Plant(sp.block_diag([u, v]) + rng.uniform(0, 5) * E, E, 5.0, J=sp.csr_array(J)[1:])


FAMILIES: dict[str, Callable[[Generator, int], Plant]] = {
    family.__name__: family for family in (diffusion, waves, structures, circuits, flows)
}


def random_plant(rng: Generator, family: str, states: int, planted: bool = True) -> lg.System:
    """Return a plant with smooth ports and a gain near 1 at its rate, and perhaps a hard mode."""
    A, E, rate, J, damping = FAMILIES[family](rng, states)
    n = A.shape[0]
    places = np.arange(n)[:, None] / n
    B, C = (
        np.exp(-(((places - rng.uniform(0.1, 0.9, count)) / 0.06) ** 2))
        * (1 + np.sin(rng.uniform(0, 9, count) * n**0.5 * places) / 2)
        * (E.diagonal() != 0)[:, None]
        for count in rng.integers(1, 3, 2)
    )
    matrix = rate * E - A if damping is None else rate**2 * E + rate * damping - A
    free = spsolve(sp.csc_array(matrix), C).reshape(n, -1), spsolve(sp.csc_array(matrix), B)
    size = np.sqrt(abs(C.T @ free[0]).max() * abs(B.T @ free[1].reshape(n, -1)).max())
    B *= 10 ** rng.uniform(-0.3, 1) / size
    if planted and (kind := rng.integers(3)):
        frequency = rate * 10 ** rng.uniform(-0.5, 1.5)
        if kind == 1:  # Unstable and weakly coupled. Its peak is far below the gain around it.
            decay = -frequency * 10 ** rng.uniform(-5, -2)
            residue = -decay * 10 ** rng.uniform(-2, 1)
        else:  # Stable and sharp.
            decay = frequency * 10 ** rng.uniform(-7, -3)
            residue = decay * 10 ** rng.uniform(-1.5, 2)
        if damping is None:
            block = np.array([[-decay, frequency], [-frequency, -decay]])
        else:
            block, residue = np.array([[-(frequency**2)]]), residue * frequency
            damping = sp.block_diag([damping, [[2 * decay]]])
        A, E = sp.block_diag([A, block]), sp.block_diag([E, np.eye(len(block))])
        J = None if J is None else sp.hstack([J, sp.csr_array((J.shape[0], len(block)))])
        B, C = (
            np.vstack([X, np.sqrt(residue) * rng.standard_normal((len(block), X.shape[1]))])
            for X in (B, C)
        )
    if damping is None:
        return lg.System(A, B, C.T, E=E, J=J)
    return lg.System.second_order(E, damping, -A, B, C.T)


def explicit(system: lg.System) -> tuple[Array, Array, Array]:
    """Eliminate the constraints, the bare nodes and E of such a plant, densely."""
    A, B, C, E = system.A.toarray(), system.B, system.C, system.E.toarray()
    if system.J is not None:
        Z = la.null_space(system.J.toarray())
        A, B, C, E = Z.T @ A @ Z, Z.T @ B, C @ Z, Z.T @ E @ Z
    kept = E.diagonal() != 0
    A = A[kept][:, kept] - A[kept][:, ~kept] @ la.solve(A[~kept][:, ~kept], A[~kept][:, kept])
    return la.solve(E[kept][:, kept], A), la.solve(E[kept][:, kept], B[kept]), C[:, kept]
