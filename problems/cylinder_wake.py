"""The second example of the paper: flow past a cylinder, linearized about its steady state."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import NumericalError, require_positive
from largegap.model.system import System
from largegap.problems.channel_mesh import CENTRE, HEIGHT, LENGTH, RADIUS, channel_mesh
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.constraints import saddle_point_pencil
from largegap.solvers.interface import Array, Sparse

# (x from, x to, y from, y to)
_CONTROL, _OBSERVATION = (0.27, 0.32, 0.15, 0.25), (0.6, 0.7, 0.15, 0.25)
_STRIPS = 4
# The boxes cut through elements, so they are integrated on a grid of this many points a side.
_BOX_POINTS = 48
# Picard steps bring the Stokes flow within reach of Newton's method, until a step is this small.
_NEWTON_FROM, _STEADY, _MOST_STEPS = 0.3, 1e-7, 40


def cylinder_wake(reynolds: float = 90, refinement: float = 1) -> System:
    """Return the linearized Navier-Stokes equations of a cylinder wake, in Taylor-Hood elements.

    The channel is [0, 2.2] x [0, 0.41], with a cylinder of diameter 0.1 at (0.2, 0.2), a parabolic
    inflow of peak 1, a natural outflow, and viscosity ``0.1 / reynolds``. For each velocity
    component, three hat-shaped profiles across the flow force it just behind the cylinder, and the
    outputs are its averages over four strips further downstream.

    Parameters
    ----------
    reynolds
        At 90 one pair of poles is unstable; at 60 none is.
    refinement
        Cells in each direction, against the default mesh of about 9,400 velocities.
    """
    require_positive("reynolds", reynolds)
    require_positive("refinement", refinement)
    flow = _Flow(2 * RADIUS / reynolds, refinement)
    free = flow.free
    A = -flow.operator(flow.steady_state(), newton=True)[free][:, free]

    sample, y = flow.sampler(_CONTROL)
    area = (_CONTROL[1] - _CONTROL[0]) * (_CONTROL[3] - _CONTROL[2])
    hats = np.maximum(0, 1 - abs(y[:, None] - [0.5, 0.25, 0.75]) / [0.5, 0.25, 0.25])
    forces = sample.T @ hats * area / len(y)
    sample, y = flow.sampler(_OBSERVATION)
    strips = np.floor(_STRIPS * y)[:, None] == np.arange(_STRIPS)
    averages = sample.T @ (strips / strips.sum(axis=0))
    B, C = (np.kron(np.eye(2), part)[free] for part in (forces, averages))
    return System(A, B, C.T, E=flow.mass[free][:, free], J=flow.divergence[:, free])


class _Flow:
    """The discrete equations. A velocity is all x components, and then all y components."""

    def __init__(self, viscosity: float, refinement: float) -> None:
        import skfem
        from skfem.models.poisson import laplace, mass

        self._form = skfem.BilinearForm
        mesh = skfem.MeshTri(*map(np.ascontiguousarray, channel_mesh(refinement)))
        self._basis = basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=5)
        pressure = basis.with_element(skfem.ElementTriP1())
        self.mass = sp.block_diag([mass.assemble(basis)] * 2, format="csr")
        self._diffusion = viscosity * laplace.assemble(basis)
        slopes = [self._form(lambda u, q, _, j=j: u.grad[j] * q) for j in range(2)]
        self.divergence = sp.hstack([form.assemble(basis, pressure) for form in slopes], "csr")

        walls = mesh.facets_satisfying(lambda x: x[0] < LENGTH - 1e-9, boundaries_only=True)
        fixed = np.isin(np.arange(basis.N), basis.get_dofs(walls).all())
        self.free = np.flatnonzero(~np.tile(fixed, 2))
        x, y = basis.doflocs
        inflow = fixed & (x < (CENTRE.real - RADIUS) / 2)
        self._boundary = np.r_[inflow * 4 * y * (HEIGHT - y) / HEIGHT**2, np.zeros(basis.N)]

    def operator(self, velocity: Array, newton: bool) -> Sparse:
        """Return ``−ν Δv + (z·∇) v`` about the velocity z, and for Newton also ``(v·∇) z``."""
        z = [self._basis.interpolate(part) for part in np.split(velocity, 2)]
        wind = [np.asarray(part) for part in z]

        def convection(u: Any, v: Any, _: Any) -> Any:
            return (wind[0] * u.grad[0] + wind[1] * u.grad[1]) * v

        def reaction(rate: Array) -> Sparse:
            return self._form(lambda u, v, _: rate * u * v).assemble(self._basis)

        matrix = sp.block_diag([self._diffusion + self._form(convection).assemble(self._basis)] * 2)
        if newton:
            matrix = matrix + sp.bmat([[reaction(rate) for rate in part.grad] for part in z])
        return sp.csr_array(matrix)

    def steady_state(self) -> Array:
        free, velocity, change = self.free, self._boundary.copy(), np.inf
        for step in range(_MOST_STEPS):
            matrix = self.operator(velocity if step else 0 * velocity, newton=False)
            residual = np.r_[-(matrix @ velocity)[free], self.divergence @ velocity]
            if change < _NEWTON_FROM:
                matrix = self.operator(velocity, newton=True)
            pencil = saddle_point_pencil(
                -matrix[free][:, free], self.mass[free][:, free], self.divergence[:, free]
            )
            with FactorizationCache(pencil, "superlu") as cache:
                update = cache.solve(0.0, residual)[: len(free)]
            velocity[free] += update
            if (change := abs(update).max()) < _STEADY:
                return velocity
        raise NumericalError(
            "Newton's method found no steady flow; lower the Reynolds number, or refine the mesh"
        )

    def sampler(self, box: tuple[float, float, float, float]) -> tuple[Sparse, Array]:
        """Return the matrix that samples a component over a box, and how far up each point is."""
        shares = (np.arange(_BOX_POINTS) + 0.5) / _BOX_POINTS
        x, y = np.meshgrid(shares, shares)
        points = np.stack([np.interp(x, [0, 1], box[:2]), np.interp(y, [0, 1], box[2:])], axis=1)
        # A row at a time: scikit-fem compares every point with every candidate element.
        return sp.vstack([self._basis.probes(row) for row in points], "csr"), y.ravel()
