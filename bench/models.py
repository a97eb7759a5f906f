"""Models by name: ``FAMILY:SIZE``, or the path of a file."""

from collections.abc import Callable

import largegap as lg
from largegap import problems

FAMILIES: dict[str, Callable[[float], lg.System]] = {
    "grid2d": lambda k: problems.convection_diffusion(int(k)),
    "grid3d": lambda k: problems.convection_diffusion(int(k), dim=3),
    "fem2d": lambda k: problems.reaction_diffusion(int(k)),
    "fem3d": lambda k: problems.reaction_diffusion(int(k), dim=3),
    "bracket": problems.bracket,
    "cavity": lambda refinement: problems.open_cavity(refinement=refinement),
    "wake": lambda refinement: problems.cylinder_wake(refinement=refinement),
}


def build(name: str) -> lg.System:
    family, _, size = name.partition(":")
    return FAMILIES[family](float(size)) if family in FAMILIES else lg.load(name)
