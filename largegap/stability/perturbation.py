"""Estimates of how far a perturbation can move eigenvalues that are defective, or nearly so."""

from contextlib import suppress

import numpy as np

from largegap.dense.precision import EPS, ROOT_EPS
from largegap.solvers.interface import Array

# The four diagonal directions in which the resolvent is sampled around an eigenvalue.
_DIRECTIONS = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))
# The number of bisection steps for each radius.
_BISECTIONS = 7


def perturbation_radii(values: Array, residues: Array, errors: Array) -> Array:
    """Return how far each eigenvalue may move, given the first-order bounds ``errors``.

    Those bounds are far too large within a nearly defective cluster, whose residues are huge but
    cancel outside it. So a bound that exceeds the distance to the next eigenvalue is replaced by
    the radius of the pseudospectrum: the distance up to which the norm of the resolvent
    ``Σ residues[:, j] / (z − values[j])`` stays above one over the perturbation. The size of the
    perturbation is the first-order bound divided by the norm of the residue. The pole search allows
    for rounding in its Ritz values by these radii.
    """
    distances = abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    clustered = np.flatnonzero(errors > distances.min(axis=1))
    if not clustered.size:
        return errors
    perturbations = errors[clustered] / np.linalg.norm(residues[:, clustered], axis=0)
    high = errors[clustered]
    low = np.maximum(distances[clustered].min(axis=1), EPS * high)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        points = values[clustered, None] + middle[:, None] * _DIRECTIONS
        norms = np.linalg.norm((1 / (points[..., None] - values)) @ residues.T, axis=2)
        in_pseudospectrum = perturbations * norms.max(axis=1) >= 1
        low = np.where(in_pseudospectrum, middle, low)
        high = np.where(in_pseudospectrum, high, middle)
    radii = errors.copy()
    radii[clustered] = high
    return radii


def eigenvector_inverse(vectors: Array) -> Array:
    """Return the inverse of a matrix of unit eigenvectors, whose rows are the left eigenvectors.

    Their norms are the condition numbers of the eigenvalues, on which the error bounds of poles
    rest. A defective matrix has dependent eigenvectors. If they are nearly so, the inverse comes
    from the slower SVD, with the singular values raised to ε².
    """
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(vectors)
        if abs(inverse).max(initial=0) < 1 / ROOT_EPS:
            return np.asarray(inverse)
    left, singular_values, right = np.linalg.svd(vectors)
    return np.asarray(right.conj().T / np.maximum(singular_values, EPS**2) @ left.conj().T)
