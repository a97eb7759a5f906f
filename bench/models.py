"""Models by name: ``FAMILY:SIZE``, ``varied:FAMILY:STATES:VARIATION``, or the path of a file."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

import largegap as lg
from bench.solids.models import solid
from bench.variations import varied
from largegap import problems


def _many_ports(k: float) -> lg.System:
    """Return a k × k grid model with many unstable poles, and 20 random inputs and outputs.

    It serves to time a reduction where each shift takes many solves.
    """
    grid = problems.convection_diffusion(int(k))
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((2, grid.order, 20))
    return lg.System(grid.A + 300 * sp.eye_array(grid.order), B, C.T)


def _slab(k: float) -> lg.System:
    """Return a clamped steel plate of 4k × 2k × 2 bricks, with Rayleigh damping and point loads.

    It is a structure for the speed benchmarks, whose size grows with k.
    """
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    sides = (0.4, 4 * int(k)), (0.2, 2 * int(k)), (0.02, 2)
    mesh = skfem.MeshHex.init_tensor(*(np.linspace(0, side, count + 1) for side, count in sides))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    forms = (
        skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v)),
        linear_elasticity(*lame_parameters(210e9, 0.3)),
    )
    M, K = (sp.csc_array(form.assemble(basis))[free][:, free] for form in forms)
    ports = np.zeros((len(free), 4))
    # Two forces and two sensors, each on the vertical displacement of one node.
    nodes = (np.array([0.999, 0.37, 0.81, 0.55]) * len(free)).astype(int) // 3
    ports[nodes * 3 + 2, range(4)] = 1e3
    return lg.System.second_order(M, 10 * M + 1e-6 * K, K, ports[:, :2], ports[:, 2:].T)


# Each family builds a model from a size: the points along an edge, or a refinement factor.
FAMILIES: dict[str, Callable[[float], lg.System]] = {
    "grid2d": lambda k: problems.convection_diffusion(int(k)),
    "grid3d": lambda k: problems.convection_diffusion(int(k), dim=3),
    "fem2d": lambda k: problems.reaction_diffusion(int(k)),
    "fem3d": lambda k: problems.reaction_diffusion(int(k), dim=3),
    "bracket": problems.bracket,
    "slab": _slab,
    "block": lambda refinement: solid("block", int(refinement)).system(),
    "cavity": lambda refinement: problems.open_cavity(refinement=refinement),
    "ports": _many_ports,
    "wake": lambda refinement: problems.cylinder_wake(refinement=refinement),
}


def build(name: str) -> lg.System:
    """Build or load a model: ``FAMILY:SIZE``, ``varied:FAMILY:STATES:VARIATION``, or a path.

    The name lets a benchmark pass a model to another process. SIZE is the number of points along an
    edge, or a refinement factor. A variation is a change such as other units or an added filter.
    """
    family, _, size = name.partition(":")
    if family == "varied":
        kind, states, variation = size.split(":")
        return varied(kind, int(states), variation)
    return FAMILIES[family](float(size)) if family in FAMILIES else lg.load(name)
