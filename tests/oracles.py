"""Independent computations and seeded models. Nothing here uses the algorithms under test."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyder, polyval
from scipy.sparse.linalg import splu

import largegap as lg


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def explicit(system):
    """Return (A, B, C, D) with E and J eliminated densely."""
    A, B, C = dense(system.A), system.B, system.C
    E = np.eye(len(A)) if system.E is None else dense(system.E)
    if system.J is not None:
        Z = la.null_space(dense(system.J))
        A, B, C, E = Z.T @ A @ Z, Z.T @ B, C @ Z, Z.T @ E @ Z
    return np.linalg.solve(E, A), np.linalg.solve(E, B), C, system.D


def transfer(system, s):
    """Return G(s) by a sparse solve of our own."""
    n = system.order
    K = sp.csc_array(s * (sp.eye_array(n) if system.E is None else system.E) - system.A)
    B = system.B.astype(complex)
    if system.J is not None:
        K = sp.block_array([[K, system.J.T], [system.J, None]], format="csc")
        B = np.pad(B, ((0, system.J.shape[0]), (0, 0)))
    return system.C @ splu(K.astype(complex)).solve(B)[:n] + system.D


def closed_loop(system):
    """Return G_F as (A, B, C, D), from SciPy's Riccati solver."""
    A, B, C, D = explicit(system)
    R = np.eye(len(C)) + D @ D.T
    P = la.solve_continuous_are(A.T, C.T, B @ B.T, R, s=B @ D.T)
    F = np.linalg.solve(R, C @ P + D @ B.T).T
    root = np.linalg.inv(la.sqrtm(R))
    return A - F @ C, np.hstack([-F, B - F @ D]), root @ C, np.hstack([root, root @ D])


class Gaps:
    """Gaps to one model, by quadrature and by sampling along the imaginary axis."""

    def __init__(self, system, points=6000):
        A, B, C, self.D = closed_loop(system)
        self.poles, X = np.linalg.eig(A)
        self.parts = self.poles, np.linalg.solve(X, B), C @ X
        low, high = abs(self.poles).min() * 1e-6, abs(self.poles).max() * 1e6
        angles = np.tan(np.linspace(-1.55, 1.55, 41))
        sharp = self.poles[self.poles.imag > -20 * self.poles.real]
        peaks = abs(sharp.imag[:, None] + sharp.real[:, None] * angles).ravel()
        self.grid = np.union1d(np.geomspace(low, high, points), peaks)
        self.response = self._evaluate(*self.parts)

    def _evaluate(self, poles, B, C):
        residues = (C.T[:, :, None] * B[:, None, :]).reshape(len(poles), -1)
        return (1 / (1j * self.grid[:, None] - poles) @ residues).reshape(-1, len(C), B.shape[1])

    def _error(self, rom):
        A, B, C, D = closed_loop(rom)
        poles, X = np.linalg.eig(A)
        return self.response + (self.D - D) - self._evaluate(poles, np.linalg.solve(X, B), C @ X)

    def h2(self, rom):
        squares = (abs(self._error(rom)) ** 2).sum(axis=(1, 2))
        squares[self.grid > 1e5 * abs(self.poles).max()] = 0  # Only the rounding of D is left.
        return np.sqrt(np.trapezoid(squares * self.grid, np.log(self.grid)) / np.pi)

    def hinf(self, rom):
        return np.linalg.norm(self._error(rom), 2, axis=(1, 2)).max()


def random_system(seed, n=14, inputs=2, outputs=3, unstable=2, gain=1.0, feedthrough=False):
    """Return a dense model with real and complex poles over two decades."""
    rng = np.random.default_rng(seed)
    rates = -(10 ** rng.uniform(-0.5, 1.5, n))
    rates[:unstable] = rng.uniform(0.2, 2, unstable)
    A = np.diag(rates)
    for j in range(unstable, n - 1, 4):
        A[j, j + 1] = -rates[j] * rng.uniform(0.5, 4)
        A[j + 1, j], A[j + 1, j + 1] = -A[j, j + 1], rates[j]
    T = np.eye(n) + 0.3 * rng.standard_normal((n, n)) / np.sqrt(n)
    B, C = gain * rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    D = rng.standard_normal((outputs, inputs)) if feedthrough else None
    return lg.System(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), D=D)


def heat(k, reaction=0.0, neumann=False, seed=0):
    """Return the 2D heat equation on k x k points, with an input and an output off centre."""
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)).tolil()
    if neumann:
        line[0, 0] = line[-1, -1] = -1
    A = sp.kronsum(line, line) * (k + 1) ** 2 + reaction * sp.eye_array(k * k)
    x = np.arange(1, k + 1) / (k + 1)

    def bump(a, b):
        return np.kron(np.exp(-80 * (x - a) ** 2), np.exp(-80 * (x - b) ** 2))

    return lg.System(A, 100 * bump(0.3, 0.2), 100 * bump(0.6, 0.85) / k**2)


def with_mode(system, block, into, out_of):
    """Append a block to A, with constant rows of B and columns of C."""
    size = len(block)
    B = np.vstack([system.B, np.full((size, system.inputs), into)])
    C = np.hstack([system.C, np.full((system.outputs, size), out_of)])
    E = None if system.E is None else sp.block_diag([system.E, np.eye(size)])
    return lg.System(sp.block_diag([system.A, np.array(block)]), B, C, E=E)


def chain(masses, damping=0.02):
    """Return (M, D, K, B, C) of a row of masses and springs, pushed at one end."""
    K = 100 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses))
    M = sp.diags_array(1 + 0.5 * np.sin(np.arange(masses)) ** 2)
    B, C = np.zeros((2, masses))
    B[0], C[3] = 100, 1
    return M, damping * M + 1e-3 * K, K, B, C


def loop_matrix(system, K):
    A, B, C, D = explicit(system)
    y = np.linalg.solve(np.eye(len(C)) - D @ K.D, np.hstack([C, D @ K.C]))
    u = K.D @ y + np.hstack([np.zeros((len(K.C), len(A))), K.C])
    return la.block_diag(A, K.A) + np.vstack([B @ u, K.B @ y])


def beam(elements):
    """Return M and K of a free beam of unit length, mass and stiffness, in cubic elements."""
    h, size = 1 / elements, 2 * elements + 2
    x, weights = np.polynomial.legendre.leggauss(4)
    hermite = np.array([[1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h]]).T
    M, K = np.zeros((2, size, size))
    for matrix, derivative in (M, 0), (K, 2):
        shapes = polyval((x + 1) / 2, polyder(hermite, derivative)) / h**derivative
        for j in range(0, size - 2, 2):
            matrix[j : j + 4, j : j + 4] += shapes * weights @ shapes.T * h / 2
    return M, K
