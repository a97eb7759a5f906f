"""H2, L2 and H∞ norms that stay accurate for the difference of two nearly equal models."""

import math

import numpy as np
import scipy.linalg as la

from largegap.dense.gramians import balance, hammarling, observability_factor
from largegap.dense.modes import on_axis, split
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.solvers.interface import Array

# The relative accuracy of the H∞ norm.
_HINF_TOLERANCE = 1e-7
# The highest sample of a gain is refined on this many grids, each four times as fine as the last.
_ZOOMS = 8
# A Hamiltonian eigenvalue counts as imaginary if its real part is below this fraction of its
# modulus. That is generous, since a false crossing only costs an evaluation.
_IMAGINARY_TOLERANCE = 1e-3


def h2_norm(schur: SchurForm) -> float:
    """Return the H2 norm of a stable model, without its feedthrough."""
    gramian_factor, _ = hammarling(schur.T, schur.B)
    return float(la.norm(schur.C @ gramian_factor))


class H2Distance:
    """A function that returns the H2 distance from one fixed stable model to any other.

    For n states in the fixed model and r in the other, a call costs O(r n²).
    """

    def __init__(self, schur: SchurForm) -> None:
        """Set up a function that returns the H2 distance from the stable model ``schur``.

        Its observability Gramian is factored once, since a reduction measures many candidates
        against the same model.
        """
        self._schur = schur
        self._observability = observability_factor(schur).conj().T

    def __call__(self, other: StateSpace) -> float:
        """Return the H2 distance from the fixed model to a stable one, without feedthroughs.

        This is the method of [Hammarling1982] on the difference, with the other model's states
        eliminated first. What remains is the fixed model with a smaller B, whose norm follows from
        the stored factor of its observability Gramian.
        """
        schur = self._schur
        small = SchurForm(other)
        U, directions = hammarling(small.T, small.B)
        outputs = small.C @ U
        B = schur.B.copy()
        for j in reversed(range(other.order)):
            column = schur.solve(-small.poles[j].conjugate(), B @ directions[j].conj())
            outputs[:, j] -= schur.C @ column
            B -= column[:, None] * directions[j]
        return float(np.hypot(la.norm(outputs), la.norm(self._observability @ B)))


def l2_distance(one: StateSpace, other: StateSpace) -> float:
    """Return the L2 distance on the imaginary axis between two models with the same feedthrough.

    The stable and the unstable part of the difference are orthogonal, and the second has the H2
    norm of its mirror image. The result is ∞ if either model has a pole on the axis. It measures
    the error of a reduced model where the H2 norm cannot, because the models are unstable.
    """
    if any(on_axis(la.eigvals(model.A)).any() for model in (one, other)):
        return math.inf
    one_stable, one_unstable = split(one, lambda pole: pole.real < 0)
    other_stable, other_unstable = split(other, lambda pole: pole.real < 0)
    stable = one_stable.model.minus(other_stable.model)
    unstable = one_unstable.model.minus(other_unstable.model)
    mirrored = unstable._replace(A=-unstable.A)
    norms = [h2_norm(SchurForm(part)) for part in (stable, mirrored) if part.order]
    return math.hypot(*norms)


def hinf_norm(schur: SchurForm) -> float:
    """Return the H∞ norm of a stable model, with its balanced realization in the level-set test."""
    model = schur.model
    try:
        balanced = balance(schur).model
    except la.LinAlgError:  # The difference of two equal models leaves only rounding to balance.
        balanced = model
    return peak_gain(schur, balanced) if balanced.order else float(la.norm(model.D, 2))


def peak_gain(schur: SchurForm, realization: StateSpace) -> float:
    """Return the largest gain on the imaginary axis, by the level-set method of [Bruinsma1990].

    The gain crosses a level exactly where a Hamiltonian matrix has imaginary eigenvalues. That
    matrix is built from ``realization``, which should be well scaled. The gains are evaluated with
    ``schur``, which has the same transfer function.
    """

    def largest_gain(frequencies: Array) -> float:
        """Return the largest gain at these rising frequencies, after zooming in on the best one.

        That finds the top of its peak, and so usually saves all but the last eigenproblem.
        """
        for _ in range(_ZOOMS):
            gains = np.linalg.norm(schur.values(1j * frequencies), 2, axis=(1, 2))
            best = gains.argmax()
            neighbours = frequencies[max(best - 1, 0) : best + 2]
            frequencies = np.interp(
                np.linspace(0, len(neighbours) - 1, 9), range(len(neighbours)), neighbours
            )
        return float(gains[best])

    poles = schur.poles
    start = np.unique(np.r_[0, abs(poles), abs(poles.imag)])
    peak = max(largest_gain(start), float(la.norm(realization.D, 2)))
    while peak:
        level = peak * (1 + _HINF_TOLERANCE)
        crossings = _crossings(realization, level)
        midpoints = (crossings[1:] + crossings[:-1]) / 2
        higher = largest_gain(np.union1d(crossings, midpoints))
        if higher <= level:
            return max(peak, higher)
        peak = higher
    return peak


def _crossings(model: StateSpace, level: float) -> Array:
    """Return 0 and the frequencies at which a singular value of the response may equal the level.

    Those are the nearly imaginary eigenvalues of a Hamiltonian matrix. They are returned sorted.
    The iteration for the H∞ norm looks for a higher gain between them.
    """
    A = model.A
    B = model.B / np.sqrt(level)
    C = model.C / np.sqrt(level)
    D = model.D / level
    gains = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    state_gain, costate_gain = gains[:, : len(A)], gains[:, len(A) :]
    loop = A + B @ state_gain
    hamiltonian = np.block([[loop, B @ costate_gain], [-C.T @ (C + D @ state_gain), -loop.T]])
    values = np.linalg.eigvals(hamiltonian)  # NumPy lets other threads run meanwhile.
    is_imaginary = abs(values.real) <= _IMAGINARY_TOLERANCE * abs(values)
    return np.unique(np.r_[0, abs(values.imag[is_imaginary])])
