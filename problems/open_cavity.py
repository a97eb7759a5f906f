"""Sipp and Lebedev's open cavity, the standard hard case of flow control."""

import numpy as np

from largegap.errors import public, require_positive
from largegap.model.system import System
from largegap.problems.meshes import cavity_mesh
from largegap.problems.navier_stokes import Flow
from largegap.solvers.interface import Array

_FORCE_CENTRE, _FORCE_WIDTH, _FORCE = (-0.1, 0.02), 0.0849, 8.25
# Newton's method reaches the steady flow by way of these Reynolds numbers.
_STAGES = (100, 400, 1000, 2000, 3500, 5000, 6300, 7500, 9000)
_EDGE = 1e-9


@public
def open_cavity(reynolds: float = 7500, refinement: float = 1) -> System:
    """Return the linearized flow over a square cavity, in Taylor-Hood elements.

    The channel is [−1.2, 2.5] x [0, 0.5], over the cavity [0, 1] x [−1, 0]. The inflow is uniform,
    the outflow natural and the top a line of symmetry. The bottom has no slip for x in
    [−0.4, 1.75]. The input is a vertical force ahead of the cavity, and the output is the shear
    ``∂u/∂y`` on the wall behind it, integrated over x in [1, 1.1].

    Parameters
    ----------
    reynolds
        At 7500 four pairs of poles are unstable.
    refinement
        Cells in each direction, against the default mesh.
    """
    import skfem

    require_positive("reynolds", reynolds)
    require_positive("refinement", refinement)
    flow = Flow(*cavity_mesh(refinement), _boundary)
    basis = flow.basis

    def force(x: Array) -> Array:
        squares = (x[0] - _FORCE_CENTRE[0]) ** 2 + (x[1] - _FORCE_CENTRE[1]) ** 2
        return np.asarray(_FORCE * np.exp(-squares / (2 * _FORCE_WIDTH**2)))

    sensor = basis.mesh.facets_satisfying(lambda x: (abs(x[1]) < _EDGE) & (abs(x[0] - 1.05) < 0.05))
    B = skfem.LinearForm(lambda v, w: force(w.x) * v).assemble(basis)
    C = skfem.LinearForm(lambda v, _: v.grad[1]).assemble(basis.boundary(sensor))
    viscosities = [1 / stage for stage in _STAGES if stage < reynolds] + [1 / reynolds]
    flow.linearize(viscosities, np.r_[0 * B, B][:, None], np.r_[C, 0 * C][None])
    return flow.system


def _boundary(x: Array, y: Array) -> Array:
    inflow, top = x < -1.2 + _EDGE, y > 0.5 - _EDGE
    wall = (y < _EDGE) & (x > -0.4 - _EDGE) & (x < 1.75 + _EDGE)
    along = np.where(inflow, 1.0, np.where(wall, 0.0, np.nan))
    return np.array([along, np.where(inflow | top | (y < _EDGE), 0.0, np.nan)])
