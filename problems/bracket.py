"""A steel angle bracket in trilinear hexahedra, clamped at one end."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import public, require_positive
from largegap.model.system import System
from largegap.solvers.interface import Array, Sparse

_YOUNG, _POISSON, _DENSITY = 210e9, 0.3, 7850.0
_DAMPING = 20.0, 2e-7
# In metres: the arm's length along x, the width along y, and the height of the leg at its end.
_SIDES, _THICKNESS, _CELL = np.array([0.25, 0.15, 0.20]), 0.07, 0.01
# The centre of each port, and its direction. A port is spread over a ball of this radius.
_INPUTS = [((0.25, 0.03, 0.20), 0), ((0.20, 0.15, 0.03), 1)]
_OUTPUTS = [((0.22, 0.12, 0.20), 0), ((0.22, 0.0, 0.17), 1)]
_RADIUS = 0.02
_NEWTONS, _MILLIMETRES = 1e3, 1e3


@public
def bracket(refinement: float = 1) -> System:
    """Return an L-shaped steel part, ``M q'' + D q' + K q = B u`` with ``D = 20 M + 2e-7 K``.

    It is 250 x 150 x 200 mm and 70 mm thick. The inputs are two forces in kN, and the outputs two
    displacements in mm. Refinement 1 has 14,592 unknowns, and they grow with nearly its cube.
    """
    lines, cells = _mesh(refinement)
    points, number = _nodes(lines, cells)
    M, K = _assembled(lines, cells, number)
    weights = M.sum(axis=1)[::3]

    def ports(places: list[tuple[tuple[float, float, float], int]]) -> Array:
        matrix = np.zeros((len(points), 3, len(places)))
        for j, (centre, direction) in enumerate(places):
            bump = weights * np.exp(-((points - centre) ** 2).sum(axis=1) / _RADIUS**2)
            matrix[:, direction, j] = bump / bump.sum()
        return matrix.reshape(-1, len(places))

    B, C = _NEWTONS * ports(_INPUTS), _MILLIMETRES * ports(_OUTPUTS).T
    return System.second_order(M, _DAMPING[0] * M + _DAMPING[1] * K, K, B, C)


@public
def bracket_rigid_modes(refinement: float = 1) -> Array:
    """Return the six rigid-body motions of its nodes, for ``AMG(near_null_space=...)``."""
    points, _ = _nodes(*_mesh(refinement))
    motions = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)]
    motions += [np.cross(axis, points) for axis in np.eye(3)]
    return np.transpose([motion.ravel() for motion in motions])


def _mesh(refinement: float) -> tuple[list[Array], Array]:
    """Return the grid lines, and the grid indices of the eight corners of each cell."""
    require_positive("refinement", refinement)
    breaks = [0, _SIDES[0] - _THICKNESS, _SIDES[0]], [0, _SIDES[1]], [0, _THICKNESS, _SIDES[2]]

    def line(ends: list[float]) -> Array:
        counts = np.maximum(1, np.round(np.diff(ends) * refinement / _CELL))
        return np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], ends)

    x, y, z = lines = [line(ends) for ends in breaks]
    inside = (x[1:, None, None] > breaks[0][1]) | (z[:-1] < _THICKNESS) | (y[1:, None] < 0)
    return lines, np.argwhere(inside)[:, None] + np.argwhere(np.ones((2, 2, 2)))


def _nodes(lines: list[Array], cells: Array) -> tuple[Array, Array]:
    """Return the free nodes, and the number of each grid point among them, or −1."""
    number = np.full([len(line) for line in lines], -1)
    number[*cells.T] = 0
    number[0] = -1
    free = np.nonzero(number == 0)
    number[free] = np.arange(len(free[0]))
    return np.transpose([line[j] for line, j in zip(lines, free, strict=True)]), number


def _assembled(lines: list[Array], cells: Array, number: Array) -> tuple[Sparse, Sparse]:
    """The cells come in four shapes at most, so each element matrix is integrated just once."""
    sizes = np.transpose([np.diff(line)[j] for line, j in zip(lines, cells[:, 0].T, strict=True)])
    shapes, kinds = np.unique(sizes.round(12), axis=0, return_inverse=True)
    nodes, n = number[*cells.T].T, 3 * (number.max() + 1)
    M = K = sp.csr_array((n, n))
    for kind, shape in enumerate(shapes):
        unknowns = (3 * nodes[kinds.ravel() == kind, :, None] + np.arange(3)).ravel()
        free = np.flatnonzero(unknowns >= 0)
        gather = sp.csr_array((np.ones(len(free)), (free, unknowns[free])), (len(unknowns), n))
        copies = sp.eye_array(len(unknowns) // 24)
        mass, stiffness = (gather.T @ sp.kron(copies, X, "csr") @ gather for X in _element(shape))
        M, K = M + mass, K + stiffness
    return (M + M.T) / 2, (K + K.T) / 2


def _element(sides: Array) -> tuple[Sparse, Sparse]:
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    def inertia(u: Any, v: Any, _: Any) -> Any:
        return _DENSITY * dot(u, v)

    mesh = skfem.MeshHex.init_tensor(*([0, side] for side in sides))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()))
    order = basis.nodal_dofs.T[np.lexsort(mesh.p[::-1])].ravel()
    forms = skfem.BilinearForm(inertia), linear_elasticity(*lame_parameters(_YOUNG, _POISSON))
    M, K = (sp.csr_array(form.assemble(basis))[order][:, order] for form in forms)
    return M, K
