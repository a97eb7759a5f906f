"""Tangential interpolation data: shifts, and a right and a left direction for each."""

from typing import NamedTuple

import numpy as np

from largegap.dense.statespace import StateSpace
from largegap.model.ports import Ports
from largegap.solvers.interface import Array


class Interpolation(NamedTuple):
    """Shifts σⱼ with ``Im σⱼ ≥ 0``, and their directions bⱼ and cⱼ as rows.

    A complex shift stands for its conjugate too.
    """

    shifts: Array
    right: Array
    left: Array

    def with_conjugates(self) -> "Interpolation":
        paired = self.shifts.imag > 0
        return Interpolation(*(np.concatenate([part, part[paired].conj()]) for part in self))

    def narrowed(self, ports: Ports) -> "Interpolation":
        if ports.narrowing is None:
            return self
        pre, post, _ = ports.narrowing
        return self._replace(right=self.right @ pre.D, left=self.left @ post.D.T)

    def widened(self, ports: Ports) -> "Interpolation":
        if ports.narrowing is None:
            return self
        pre, post, _ = ports.narrowing
        return self._replace(right=self.right @ pre.D.T, left=self.left @ post.D)

    def change_from(self, other: "Interpolation") -> float:
        """Return the largest relative move of a shift, under the best pairing."""
        new, old = (data.with_conjugates().shifts for data in (self, other))
        scale = np.maximum(abs(new)[:, None], abs(old))
        moves = abs(new[:, None] - old) / np.where(scale > 0, scale, 1)
        from scipy.optimize import linear_sum_assignment

        return float(moves[linear_sum_assignment(moves)].max())

    def real_columns(self, columns: Array) -> Array:
        """Return real columns with the span of one column a shift, and of their conjugates."""
        return np.hstack([columns.real, columns.imag[:, self.shifts.imag > 0]])


def mirrored_poles(model: StateSpace) -> Interpolation:
    """Return ``σⱼ = −λⱼ`` and the residue directions of ``G = D + Σ cⱼ bⱼᵀ / (s − λⱼ)``."""
    poles, X = np.linalg.eig(model.A)
    return mirrored(poles, np.linalg.solve(X, model.B), (model.C @ X).T)


def mirrored(poles: Array, right: Array, left: Array) -> Interpolation:
    """The same from the poles, with their conjugates, and a row of each direction for each."""
    kept = np.flatnonzero(poles.imag <= 0)
    kept = kept[np.argsort(abs(poles[kept]))]
    shifts = -poles[kept].astype(complex)
    return Interpolation(shifts, _unit_rows(right[kept], shifts), _unit_rows(left[kept], shifts))


def _unit_rows(rows: Array, shifts: Array) -> Array:
    rows = np.where(shifts.imag[:, None] == 0, rows.real, rows).astype(complex)
    rows[~rows.any(axis=1)] = 1  # A pole with no residue has no direction; any will do.
    return np.asarray(rows / np.linalg.norm(rows, axis=1)[:, None])
