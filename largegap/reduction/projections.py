"""The two kinds of model that a sweep can project: a small one, and the full one."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la

from largegap.dense.coprime import inverse_root
from largegap.dense.statespace import StateSpace, Triangular
from largegap.model.full_model import FullModel
from largegap.reduction.interpolation import Interpolation
from largegap.solvers.interface import Array


def _orthonormal(columns: Array) -> Array:
    return np.asarray(la.qr(columns, mode="economic")[0])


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
        return model.constrain(V, shift), model.constrain(
            W, shift
        ) if model.two_sided and model.blocks == 1 else W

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
        W = np.linalg.solve(W.T @ model.mass(V), W.T).T
        return Projection(
            StateSpace(W.T @ model.force(V), W.T @ model.B, model.C @ V, model.D), V, W
        )
