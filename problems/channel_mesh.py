"""A triangular mesh of a channel with a cylinder in it."""

import numpy as np

from largegap.solvers.interface import Array

LENGTH, HEIGHT = 2.2, 0.41
CENTRE, RADIUS = 0.2 + 0.2j, 0.05
# Cells across the channel, from the cylinder to the square around it, and downstream of that.
_CELLS = np.array([14, 11, 42])
# The last cell of a radial line and of the channel, against the first.
_RADIAL_STRETCH, _DOWNSTREAM_STRETCH = 4.0, 2.5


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


def _graded(cells: int, stretch: float) -> Array:
    return np.asarray((stretch ** np.linspace(0, 1, cells + 1) - 1) / (stretch - 1))


def _triangles(grid: Array) -> Array:
    """Split each cell of a grid of point numbers, with diagonals that alternate."""
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    flip = np.indices(a.shape).sum(axis=0) % 2 == 1
    halves = np.where(flip, [a, b, d], [a, b, c]), np.where(flip, [b, c, d], [a, c, d])
    return np.hstack([half.reshape(3, -1) for half in halves])
