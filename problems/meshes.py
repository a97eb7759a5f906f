"""Triangular meshes: a channel with a cylinder in it, and one over a cavity."""

from itertools import pairwise

import numpy as np

from largegap.solvers.interface import Array

LENGTH, HEIGHT = 2.2, 0.41
CENTRE, RADIUS = 0.2 + 0.2j, 0.05
# Cells across the channel, from the cylinder to the square around it, and downstream of that.
_CELLS = np.array([14, 11, 42])
# The last cell of a radial line and of the channel, against the first.
_RADIAL_STRETCH, _DOWNSTREAM_STRETCH = 4.0, 2.5
# The size of the cavity's cells at some x, and at some y.
_ALONG = {-1.2: 0.2, -0.4: 0.007, -0.2: 0.04, 0: 0.003, 0.08: 0.016, 0.9: 0.016, 1: 0.003}
_ALONG |= {1.4: 0.07, 2.5: 0.25}
_ACROSS = {-1: 0.035, -0.6: 0.08, -0.2: 0.033, 0: 0.003, 0.08: 0.014, 0.5: 0.15}


def channel_mesh(refinement: float) -> tuple[Array, Array]:
    """Return points (2 x n) and triangles (3 x m): rings around the cylinder, then a plain grid."""
    across, radial, along = np.maximum(2, np.round(refinement * _CELLS).astype(int))
    side = np.arange(across) / across
    # The rim of the square, anticlockwise from its lower right corner.
    rim = HEIGHT * np.r_[1 + 1j * side, 1 - side + 1j, 1j * (1 - side), side]
    circle = CENTRE + RADIUS * np.exp(0.5j * np.pi * (np.arange(4 * across) / across - 0.5))
    rings = circle + np.outer(_graded(radial, _RADIAL_STRETCH), rim - circle)
    columns = (LENGTH - HEIGHT) * _graded(along, _DOWNSTREAM_STRETCH)[1:, None] + rim[: across + 1]

    ring_index = np.arange(rings.size).reshape(rings.shape)
    column_index = rings.size + np.arange(columns.size).reshape(columns.shape)
    grids = (
        np.c_[ring_index, ring_index[:, 0]],
        np.vstack([ring_index[-1, : across + 1], column_index]),
    )
    points = np.r_[rings.ravel(), columns.ravel()]
    return np.array([points.real, points.imag]), np.hstack([_triangles(grid) for grid in grids])


def cavity_mesh(refinement: float) -> tuple[Array, Array]:
    """Return a grid that is finest along the cavity's mouth, and at its corners."""

    def line(breaks: list[float], sizes: dict[float, float]) -> Array:
        """The size of the cells is given at some places, and is linear in between."""
        parts = [np.array(breaks[:1])]
        for start, end in pairwise(breaks):
            x = np.linspace(start, end, 2001)
            density = refinement / np.interp(x[1:], [*sizes], [*sizes.values()])
            cells = np.r_[0, np.cumsum(np.diff(x) * density)]
            marks = np.linspace(0, cells[-1], 1 + max(1, round(cells[-1])))
            parts.append(np.interp(marks[1:], cells, x))
        return np.concatenate(parts)

    x, y = line([-1.2, -0.4, 0, 1, 1.1, 1.75, 2.5], _ALONG), line([-1, 0, 0.5], _ACROSS)
    points = np.array(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)
    triangles = _triangles(np.arange(points.shape[1]).reshape(len(x), len(y)))
    x, y = points[:, triangles].mean(axis=1)
    used, triangles = np.unique(triangles[:, (y > 0) | ((x > 0) & (x < 1))], return_inverse=True)
    return points[:, used], triangles.reshape(3, -1)


def _graded(cells: int, stretch: float) -> Array:
    return np.asarray((stretch ** np.linspace(0, 1, cells + 1) - 1) / (stretch - 1))


def _triangles(grid: Array) -> Array:
    """Split each cell of a grid of point numbers, with diagonals that alternate."""
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    flip = np.indices(a.shape).sum(axis=0) % 2 == 1
    halves = np.where(flip, [a, b, d], [a, b, c]), np.where(flip, [b, c, d], [a, c, d])
    return np.hstack([half.reshape(3, -1) for half in halves])
