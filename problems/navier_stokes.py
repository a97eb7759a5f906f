"""Incompressible flow in two dimensions, in Taylor-Hood elements.

A velocity is all x components, and then all y components.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import NumericalError
from largegap.model.system import System
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.constraints import saddle_point_pencil
from largegap.solvers.interface import Array, Sparse

# Picard steps bring the Stokes flow within reach of Newton's method, until a step is this small.
_NEWTON_FROM, _STEADY, _MOST_STEPS = 0.3, 1e-7, 40
# A flow on the way to another needs only this accuracy.
_ON_THE_WAY = 0.05


class Flow:
    """A steady flow, and the equations of a disturbance v of it, on the velocities that are free:

        M v' = A v − convection(v) + Jᵀ p + B u,    J v = 0.

    ``boundary(x, y)`` gives both components at points of the boundary, or NaN where one is free.
    """

    system: System

    def __init__(
        self, points: Array, triangles: Array, boundary: Callable[[Array, Array], Array]
    ) -> None:
        import skfem

        mesh = skfem.MeshTri(*map(np.ascontiguousarray, (points, triangles)))
        self.points, self.triangles = points, triangles
        self.basis = basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=5)
        self._values, *self._slopes = _samplers(basis)
        self._weights = basis.dx.ravel()
        self.mass = sp.block_diag([self._tested(self._values, self._values)] * 2, format="csr")
        self._laplacian = sum(self._tested(slope, slope) for slope in self._slopes)
        pressures = _samplers(basis.with_element(skfem.ElementTriP1()))[0]
        self._divergence = sp.hstack([self._tested(pressures, s) for s in self._slopes], "csr")
        given, edge = np.full((2, basis.N), np.nan), basis.get_dofs().all()
        given[:, edge] = boundary(*basis.doflocs[:, edge])
        self.free, self.steady = np.flatnonzero(np.isnan(given)), np.nan_to_num(given.ravel())

    def _tested(self, tests: Sparse, trials: Sparse, factor: Any = 1.0) -> Sparse:
        return sp.csr_array(tests.T @ (sp.diags_array(self._weights * factor) @ trials))

    def _operator(self, viscosity: float, velocity: Array, newton: bool) -> Sparse:
        """Return ``−ν Δv + (z·∇) v`` about the velocity z, and for Newton also ``(v·∇) z``."""
        z, values = velocity.reshape(2, -1), self._values
        pairs = zip(self._slopes, z, strict=True)
        transport = sum(self._tested(values, slope, values @ part) for slope, part in pairs)
        matrix = sp.block_diag([viscosity * self._laplacian + transport] * 2)
        if newton:
            blocks = [[self._tested(values, values, s @ part) for s in self._slopes] for part in z]
            matrix = matrix + sp.block_array(blocks)
        return sp.csr_array(matrix)

    def linearize(self, viscosities: Iterable[float], B: Array, C: Array) -> None:
        """Follow the steady flow through the viscosities, and set ``system`` for the last."""
        *earlier, last = viscosities
        for step, viscosity in enumerate([*earlier, last]):
            self._settle(viscosity, _STEADY if viscosity == last else _ON_THE_WAY, not step)
        free, A = self.free, -self._operator(last, self.steady, newton=True)
        self.system = System(
            A[free][:, free],
            B[free],
            C[:, free],
            self.mass[free][:, free],
            J=self._divergence[:, free],
        )

    def _settle(self, viscosity: float, tolerance: float, from_rest: bool) -> None:
        free, velocity, change = self.free, self.steady, np.inf if from_rest else 0.0
        for step in range(_MOST_STEPS):
            wind = 0 * velocity if from_rest and not step else velocity
            matrix = self._operator(viscosity, wind, newton=False)
            residual = np.r_[-(matrix @ velocity)[free], self._divergence @ velocity]
            if change < _NEWTON_FROM:
                matrix = self._operator(viscosity, velocity, newton=True)
            pencil = saddle_point_pencil(
                -matrix[free][:, free], self.mass[free][:, free], self._divergence[:, free]
            )
            with FactorizationCache(pencil, "superlu") as cache:
                update = cache.solve(0.0, residual)[: len(free)]
            velocity[free] += update
            if (change := abs(update).max()) < tolerance:
                return
        raise NumericalError(
            "Newton's method found no steady flow; lower the Reynolds number, or refine the mesh"
        )

    def _whole(self, v: Array) -> Array:
        whole = np.zeros_like(self.steady)
        whole[self.free] = v
        return whole.reshape(2, -1).T

    def convection(self, v: Array) -> Array:
        """Return the force of ``(v·∇) v``, which the linear model leaves out."""
        whole = self._whole(v)
        wind = self._weights[:, None] * (self._values @ whole)
        force = sum(wind[:, [j]] * (slope @ whole) for j, slope in enumerate(self._slopes))
        return np.asarray((self._values.T @ force).T.ravel()[self.free])

    def vorticity(self, v: Array) -> Array:
        """Return that of the steady flow plus v, at the ``points``."""
        (u, w), (along, across) = (self._whole(v).T + self.steady.reshape(2, -1)), self._slopes
        curl = (along @ w - across @ u).reshape(self.triangles.shape[1], -1).mean(axis=1)
        corners = self.triangles.ravel()
        return np.asarray(np.bincount(corners, np.tile(curl, 3)) / np.bincount(corners))


def _samplers(basis: Any) -> list[Sparse]:
    """Return the matrices that give a function, and its two slopes, at the quadrature points."""
    fields = np.array([[np.asarray(field), *field.grad] for (field,) in basis.basis])
    shape = fields[:, 0].shape
    rows = np.broadcast_to(np.arange(basis.dx.size).reshape(shape[1:]), shape).ravel()
    columns = np.broadcast_to(basis.element_dofs[:, :, None], shape).ravel()
    size = basis.dx.size, basis.N
    return [sp.csr_array((fields[:, j].ravel(), (rows, columns)), size) for j in range(3)]
