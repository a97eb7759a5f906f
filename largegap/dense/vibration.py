"""A small second-order model in the states of its undamped modes."""

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import Part
from largegap.dense.precision import EPS, NOISE
from largegap.dense.statespace import StateSpace
from largegap.solvers.interface import Array

# A stiffness or damping within this many times its rounding error is that of a rigid motion.
_RIGID = 4 * EPS


def modal_form(
    model: StateSpace, terms: tuple[Array, ...], rates: tuple[float, float | None]
) -> Part:
    """Return the first-order form, in a block of two states for each mode, the fastest first.

    ``model`` has K for A, and the rows of C for positions above those for velocities. ``terms`` are
    D and M, and the projected row sums of ``|K|`` and ``|D|``. ``rates`` are a low frequency and,
    unless M is safely definite, a high one that stands in for that of a massless motion.
    V leads to ``[q; q']``, and W tests ``M q' = M v`` and ``D q' + M v' = −K q + B u``.
    """
    (K, B, C, _), (D, M, *sizes), (low, high) = model, terms, rates
    if high is None:
        shapes, massless = la.eigh((K + K.T) / 2, M)[1][:, ::-1], np.zeros(len(K), bool)
    else:
        masses, shapes = la.eigh(M, K + low**2 * M)
        least = max(high**-2, NOISE * masses[-1])
        shapes, massless = shapes / np.sqrt(np.maximum(masses, least)), masses < least
    noise = [_RIGID * (abs(shapes) * (abs(size) @ abs(shapes))).sum(axis=0) for size in sizes]
    K, D = (_cleaned(shapes.T @ X @ shapes, level) for X, level in zip((K, D), noise, strict=True))
    frequencies = np.sqrt(abs(K.diagonal()))
    D += np.diag(2 * frequencies * massless)
    frequencies[frequencies == 0] = frequencies[frequencies > 0].min(initial=low)

    def blocks(*entries: Array) -> Array:
        """Interleave the columns of ``[[a, b], [c, d]]``."""
        return np.vstack([np.dstack(entries[j : j + 2]).reshape(len(K), -1) for j in (0, 2)])

    zero, order = 0 * K, np.arange(2 * len(K)).reshape(2, -1).T.ravel()
    A = blocks(zero, np.diag(frequencies), -K / frequencies, -D)[order]
    V = blocks(shapes / frequencies, zero, zero, shapes)
    W = blocks(shapes * frequencies, -shapes @ D.T, zero, shapes)
    return Part(StateSpace(A, W[len(K) :].T @ B, np.hstack(np.vsplit(C, 2)) @ V, model.D), V, W)


def _cleaned(X: Array, noise: Array) -> Array:
    rigid = abs(X).diagonal() <= noise
    rigid &= (abs(X) + abs(X.T) <= 1e3 * np.sqrt(np.outer(noise, abs(X).diagonal() + noise))).all(1)
    X[rigid], X[:, rigid] = 0, 0
    own = np.sqrt(abs(X.diagonal()))
    return np.asarray(X * (abs(X) > NOISE * np.outer(own, own)))
