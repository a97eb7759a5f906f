"""What the energy of a structure says about its poles, in open and in closed loop.

For a pole λ with the shape q, let m, d and k be ``qᴴ M q``, ``qᴴ D q`` and ``qᴴ K q``. Then

    Re λ (m + k / |λ|²) + d = Re(qᴴ B u / λ).

With semidefinite matrices and no input, λ cannot lie to the right of the imaginary axis. Under
feedback it can only where the controller puts in more than the damping takes out.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from largegap.dense.discrepancy import frequency_grid
from largegap.dense.statespace import StateSpace, Triangular
from largegap.model.full_model import Solving
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.definite import is_semidefinite
from largegap.solvers.errors import SolveError
from largegap.solvers.interface import Array, Pencil, Sparse, is_symmetric

# D is ``a M + b K`` if it is so to this, row by row.
_PROPORTIONAL = 1e-12
# The diagonal of D is raised by this share, so that rounding cannot make it indefinite.
_ROUNDING = 1e-12
# The controller's gain is only sampled, so it must fall short by this factor.
_SAFETY = 1.5
# Rates to try below, as multiples of the least. Each takes a factorization.
_RATES = np.array([20.0, 400.0])


class Structure(NamedTuple):
    """``M q'' + D q' + K q = B u``, with the rows of C for positions above those for velocities."""

    K: Sparse
    D: Sparse
    M: Sparse
    B: Array
    C: Array


def rayleigh_factors(K: Sparse, D: Sparse, M: Sparse) -> Array | None:
    """Return a and b, if ``D = a M + b K``."""
    x = np.random.default_rng(0).uniform(1, 2, K.shape[0])
    sizes = abs(D) @ x
    weights = 1 / np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1))
    parts = np.c_[M @ x, K @ x] * weights[:, None]
    lengths = np.maximum(la.norm(parts, axis=0), np.finfo(float).tiny)
    factors = np.linalg.lstsq(parts / lengths, weights * (D @ x))[0]
    factors[abs(factors) < _PROPORTIONAL * len(x) ** 0.5] = 0
    a, b = factors = factors / lengths
    return factors if (abs(D - a * M - b * K) @ x <= _PROPORTIONAL * sizes).all() else None


def is_passive(structure: Structure, rayleigh: Array | None) -> bool:
    K, D, M = structure[:3]
    if not (is_symmetric(K) and is_symmetric(D) and is_semidefinite(M)):
        return False
    damped = rayleigh is not None and (rayleigh >= 0).all()
    return (damped or is_semidefinite(D)) and is_semidefinite(K)


def loop_reach(
    structure: Structure, rayleigh: Array | None, K: StateSpace, least: float, solving: Solving
) -> float:
    """Return a modulus, of ``least`` or more, beyond which the loop has no unstable pole.

    Since ``|Bᵀq|² ≤ ‖BᵀD⁻¹B‖ d``, and likewise for C, a pole needs a gain of 1 through D⁻¹.
    """
    reach = _reach(structure, structure.D, 1.0, K, least, solving)
    if rayleigh is not None and min(rayleigh) >= 0:
        # Beyond a rate r, the balance of forces bounds m by k, and with it ``d + b r² m`` by d.
        # That helps where D is weak on slow or rigid motions.
        a, b = rayleigh
        for rate in least * _RATES:
            if reach > 2 * rate and b * rate**2 > a:
                D = structure.D + b * rate**2 * structure.M
                reach = min(reach, _reach(structure, D, 2 + 2 * b * rate, K, rate, solving))
    return reach


def _reach(
    structure: Structure, D: Sparse, excess: float, K: StateSpace, least: float, solving: Solving
) -> float:
    if not (diagonal := D.diagonal()).any():
        return math.inf
    D = D + sp.diags_array(_ROUNDING * np.where(diagonal > 0, diagonal, _ROUNDING * diagonal.max()))
    try:
        with FactorizationCache(
            Pencil(-D, sp.csc_array(D.shape)), solving.solver, solving.cache_bytes
        ) as cache:
            into, out = (_root(X.T @ cache.solve(0.0, X)) for X in (structure.B, structure.C.T))
    except SolveError:
        return math.inf
    form = Triangular(K) if K.order else None
    poles = np.r_[least, form.poles if form else []]
    radii = np.union1d(frequency_grid(poles), least * np.geomspace(1, 1e12, 100))
    points = np.outer(radii, np.exp(0.5j * np.pi * np.array([0, 0.5, 1 - 1e-9]))).ravel()
    positions, velocities = np.vsplit(out.T, 2)
    gains = into @ (K.D + (form.response(points) if form else 0))
    gains = np.linalg.norm(gains @ (positions / points[:, None, None] + velocities), 2, axis=(1, 2))
    suspects = np.r_[abs(points[_SAFETY * excess * gains > 1]), abs(poles[poles.real >= 0])]
    return _SAFETY * float(suspects.max())


def _root(gram: Array) -> Array:
    """Return R with ``RᵀR = gram``."""
    values, axes = la.eigh(gram)
    return np.asarray((axes * np.sqrt(abs(values))).T)
