"""Choose the kind of a model. No later stage asks which it has."""

from contextlib import suppress

from largegap.errors import ModelError
from largegap.model.alignment import aligned
from largegap.model.any_pencil import AnyPencil
from largegap.model.dirichlet import Dirichlet, read_dirichlet
from largegap.model.equations import Equations
from largegap.model.full_model import FullModel, Solving, Unsuited
from largegap.model.structures.layouts import recognized
from largegap.model.structures.second_order import SecondOrder
from largegap.model.symmetric_mass import SymmetricMass
from largegap.model.system import System


def as_meant(system: System) -> Dirichlet:
    return read_dirichlet(aligned(Equations.of(system)), has_mass=system.E is not None)


def open_model(system: System, solving: Solving, general: bool = False) -> FullModel:
    """Return the fastest kind that fits, or with ``general`` the one that assumes nothing."""
    if not general and (layout := recognized(Equations.of(system))):
        with suppress(Unsuited):
            return SecondOrder(system, layout, solving)
        general = True
    dirichlet = as_meant(system)
    if not dirichlet.equations.size:
        raise ModelError("the model has no dynamics: every state is held at zero")
    if not general:
        with suppress(Unsuited):
            return SymmetricMass(system, dirichlet, solving)
    return AnyPencil(system, dirichlet, solving)
