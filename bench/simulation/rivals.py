"""What a few lines of SciPy give, and pyMOR. Each rival returns all the forms that it comes in."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

import largegap as lg
from bench.simulation.models import Pencil
from largegap.solvers.interface import Array

# From frequencies to a small model's response.
Response = Callable[[Array], Array]


def krylov(pencil: Pencil, order: int) -> list[Response]:
    """Match moments at zero, from one side and from both."""
    count, factors = order // (len(pencil.terms) - 1), splu(pencil.terms[0])

    def basis(rhs: Array, mass: sp.csc_array, trans: str) -> Array:
        V = rhs[:, :0]
        while V.shape[1] < count:
            X = factors.solve(rhs, trans)
            for _ in range(2):
                X = np.linalg.qr(X - V @ (V.T @ X))[0]
            V, rhs = np.hstack([V, X]), mass @ X
        return V[:, :count]

    V, W = basis(pencil.B, pencil.terms[-1], "N"), basis(pencil.C.T, pencil.terms[-1].T, "T")
    return [pencil.project(V).response, pencil.project(V, W).response]


def modes(pencil: Pencil, order: int) -> list[Response]:
    """Take the lowest modes. The static correction is a feedthrough, or shapes in the basis."""
    K, M, count = pencil.terms[0], pencil.terms[-1], order // (len(pencil.terms) - 1)
    factors = splu(K)
    inverse, start = LinearOperator(K.shape, factors.solve), np.ones(K.shape[0])
    if abs(K - K.T).max() <= 1e-12 * abs(K).max():
        values, V = eigsh(K, count, M, sigma=0, OPinv=inverse, v0=start)
        V = V[:, np.argsort(abs(values))]
    else:
        values, V = eigs(K, count + 1, M, sigma=0, OPinv=inverse, v0=start)
        upper = [j for j in np.argsort(abs(values)) if values[j].imag >= 0]
        V = np.hstack([la.orth(np.c_[V[:, j].real, V[:, j].imag]) for j in upper])[:, :count]
    static = factors.solve(pencil.B)
    truncated = pencil.project(V)
    through = pencil.C @ static - truncated.response(np.zeros(1))
    shapes = np.linalg.qr(np.hstack([static, V])[:, :count])[0]
    return [lambda w: truncated.response(w) + through, pencil.project(shapes).response]


def balanced_truncation(pencil: Pencil, order: int) -> list[Response]:
    from pymor.core.config import config

    config.HAVE_UMFPACK = False  # As in its default install.
    from pymor.core.logger import set_log_levels
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    rom = lg.interop.from_pymor(BTReductor(lg.interop.to_pymor(pencil.system())).reduce(order))
    return [lambda w: lg.frequency_response(rom, w)]
