"""Models by name: ``FAMILY:SIZE``, ``varied:FAMILY:STATES:VARIATION``, or the path of a file."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import largegap as lg
from bench.variations import varied
from largegap import problems


def _many_ports(k: float) -> lg.System:
    """A grid with many unstable poles, and 20 random inputs and outputs."""
    grid, rng = problems.convection_diffusion(int(k)), np.random.default_rng(0)
    B, C = rng.standard_normal((2, grid.order, 20))
    return lg.System(grid.A + 300 * sp.eye_array(grid.order), B, C.T)


FAMILIES: dict[str, Callable[[float], lg.System]] = {
    "grid2d": lambda k: problems.convection_diffusion(int(k)),
    "grid3d": lambda k: problems.convection_diffusion(int(k), dim=3),
    "fem2d": lambda k: problems.reaction_diffusion(int(k)),
    "fem3d": lambda k: problems.reaction_diffusion(int(k), dim=3),
    "bracket": problems.bracket,
    "cavity": lambda refinement: problems.open_cavity(refinement=refinement),
    "ports": _many_ports,
    "wake": lambda refinement: problems.cylinder_wake(refinement=refinement),
}


def build(name: str) -> lg.System:
    family, _, size = name.partition(":")
    if family == "varied":
        kind, states, variation = size.split(":")
        return varied(kind, int(states), variation)
    return FAMILIES[family](float(size)) if family in FAMILIES else lg.load(name)
