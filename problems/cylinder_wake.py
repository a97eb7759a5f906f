"""The second example of the paper: flow past a cylinder, linearized about its steady state."""

import numpy as np
import scipy.sparse as sp

from largegap.errors import public, require_positive
from largegap.model.system import System
from largegap.problems.meshes import CENTRE, HEIGHT, LENGTH, RADIUS, channel_mesh
from largegap.problems.navier_stokes import Flow
from largegap.solvers.interface import Array, Sparse

# (x from, x to, y from, y to)
_CONTROL, _OBSERVATION = (0.27, 0.32, 0.15, 0.25), (0.6, 0.7, 0.15, 0.25)
_STRIPS = 4
# The boxes cut through elements, so they are integrated on a grid of this many points a side.
_BOX_POINTS = 48


@public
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
    return wake_flow(reynolds, refinement).system


def wake_flow(reynolds: float = 90, refinement: float = 1) -> Flow:
    """Return the flow behind :func:`cylinder_wake`, for nonlinear simulations.

    It has that ``system``, the rest of the equations as ``convection(v)``, and for pictures
    ``points``, ``triangles`` and ``vorticity(v)``.
    """
    require_positive("reynolds", reynolds)
    require_positive("refinement", refinement)
    flow = Flow(*channel_mesh(refinement), _boundary)
    sample, y = _sampler(flow, _CONTROL)
    area = (_CONTROL[1] - _CONTROL[0]) * (_CONTROL[3] - _CONTROL[2])
    hats = np.maximum(0, 1 - abs(y[:, None] - [0.5, 0.25, 0.75]) / [0.5, 0.25, 0.25])
    forces = sample.T @ hats * area / len(y)
    sample, y = _sampler(flow, _OBSERVATION)
    strips = np.floor(_STRIPS * y)[:, None] == np.arange(_STRIPS)
    averages = sample.T @ (strips / strips.sum(axis=0))
    flow.linearize(
        [2 * RADIUS / reynolds], np.kron(np.eye(2), forces), np.kron(np.eye(2), averages.T)
    )
    return flow


def _boundary(x: Array, y: Array) -> Array:
    inflow = (x < (CENTRE.real - RADIUS) / 2) * 4 * y * (HEIGHT - y) / HEIGHT**2
    outflow = np.isclose(x, LENGTH) & (y > 1e-9) & (y < HEIGHT - 1e-9)
    return np.where(outflow, np.nan, [inflow, 0 * x])


def _sampler(flow: Flow, box: tuple[float, float, float, float]) -> tuple[Sparse, Array]:
    """Return the matrix that samples a component over a box, and how far up each point is."""
    shares = (np.arange(_BOX_POINTS) + 0.5) / _BOX_POINTS
    x, y = np.meshgrid(shares, shares)
    points = np.stack([np.interp(x, [0, 1], box[:2]), np.interp(y, [0, 1], box[2:])], axis=1)
    # A row at a time: scikit-fem compares every point with every candidate element.
    return sp.vstack([flow.basis.probes(row) for row in points], "csr"), y.ravel()
