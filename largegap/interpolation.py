"""Tangential interpolation data, and the two kinds of model that can be projected onto it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from largegap.dense.coprime import inverse_root
from largegap.dense.statespace import StateSpace, Triangular
from largegap.full_model import FullModel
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

    def change_from(self, other: "Interpolation") -> float:
        """Return the largest relative move of a shift, under the best pairing."""
        new, old = (data.with_conjugates().shifts for data in (self, other))
        scale = np.maximum(abs(new)[:, None], abs(old))
        moves = abs(new[:, None] - old) / np.where(scale > 0, scale, 1)
        return float(moves[linear_sum_assignment(moves)].max())

    def real_columns(self, columns: Array) -> Array:
        """Return real columns with the span of one column a shift, and of their conjugates."""
        return np.hstack([columns.real, columns.imag[:, self.shifts.imag > 0]])


def _orthonormal(columns: Array) -> Array:
    return np.asarray(la.qr(columns, mode="economic")[0])


def mirrored_poles(model: StateSpace) -> Interpolation:
    """Return ``σⱼ = −λⱼ`` and the residue directions of ``G = D + Σ cⱼ bⱼᵀ / (s − λⱼ)``."""
    poles, X = np.linalg.eig(model.A)
    right, left = np.linalg.solve(X, model.B), (model.C @ X).T
    kept = np.flatnonzero(poles.imag <= 0)
    kept = kept[np.argsort(abs(poles[kept]))]
    shifts = -poles[kept].astype(complex)
    return Interpolation(shifts, _unit_rows(right[kept], shifts), _unit_rows(left[kept], shifts))


def _unit_rows(rows: Array, shifts: Array) -> Array:
    rows = np.where(shifts.imag[:, None] == 0, rows.real, rows).astype(complex)
    rows[~rows.any(axis=1)] = 1  # A pole with no residue has no direction; any will do.
    return np.asarray(rows / np.linalg.norm(rows, axis=1)[:, None])


class Projection(NamedTuple):
    """A reduced model with its bases, for which ``Wᵀ E V = I``."""

    model: StateSpace
    V: Array
    W: Array


class Target(Protocol):
    """A model that the sweeps reduce."""

    def bases(self, data: Interpolation) -> tuple[Array, Array]:
        """Return bases of the vectors ``(σⱼE − A)⁻¹ B bⱼ`` and ``(σⱼE − A)⁻ᵀ Cᵀ cⱼ``."""

    def project(self, V: Array, W: Array) -> Projection:
        """Return the Petrov-Galerkin projection, with W rescaled."""


@dataclass(frozen=True)
class DenseTarget:
    """A small model, at O(n²) a shift. The Krylov vectors are those of ``form``."""

    form: Triangular
    model: StateSpace

    def bases(self, data: Interpolation) -> tuple[Array, Array]:
        V, W = self.columns(data)
        return _orthonormal(V), _orthonormal(W)

    def columns(self, data: Interpolation) -> tuple[Array, Array]:
        form = self.form
        right, left = data.right @ form.B.T, data.left @ form.C
        for j, shift in enumerate(data.shifts):
            right[j], left[j] = form.solve(shift, right[j]), form.solve(shift, left[j], True)
        V, W = form.Z @ right.T, (form.Z @ left.conj().T).conj()
        return data.real_columns(V), data.real_columns(W)

    def project(self, V: Array, W: Array) -> Projection:
        W = np.linalg.solve(W.T @ V, W.T).T
        return Projection(self.model.project(V, W), V, W)


@dataclass(frozen=True)
class FullTarget:
    """The full model, at a sparse factorization a shift.

    With ``absorb``, the Krylov vectors are those of the equivalent model without feedthrough.
    """

    model: FullModel
    absorb: bool

    def bases(self, data: Interpolation) -> tuple[Array, Array]:
        model, columns = self.model, []
        for shift, b, c in zip(*data, strict=True):
            if not shift.imag:
                shift, b, c = shift.real, b.real, c.real
            if self.absorb:
                b, c = self._absorbed(shift, b, c)
            requests = [(model.B @ b[:, None], False), (model.C.T @ c[:, None], True)]
            columns.append(model.solve_each(shift, requests))
        V, W = (
            _orthonormal(data.real_columns(np.hstack(side))) for side in zip(*columns, strict=True)
        )
        return model.constrain(V, shift), model.constrain(model.as_states(W), shift)

    def _absorbed(self, shift: complex, b: Array, c: Array) -> tuple[Array, Array]:
        """That model is this one under the feedback ``u = −Dᵀ R⁻¹ y``, which turns b and c."""
        model = self.model
        G, root = model.C @ model.solve(shift, model.B), inverse_root(model.D)
        gain = model.D.T @ root @ root
        return (
            np.linalg.solve(np.eye(len(b)) + gain @ G, inverse_root(model.D.T) @ b),
            np.linalg.solve(np.eye(len(c)) + (G @ gain).T, root @ c),
        )

    def project(self, V: Array, W: Array) -> Projection:
        model = self.model
        W = np.linalg.solve(W.T @ (model.E @ V), W.T).T
        return Projection(
            StateSpace(W.T @ (model.A @ V), W.T @ model.B, model.C @ V, model.D), V, W
        )
