"""Choose the kind of a model. No later stage asks which it has."""

from contextlib import suppress

from largegap.errors import ModelError
from largegap.model.alignment import aligned
from largegap.model.any_pencil import AnyPencil
from largegap.model.dirichlet import Dirichlet, read_dirichlet
from largegap.model.equations import Equations
from largegap.model.full_model import FullModel, Solving
from largegap.model.symmetric_mass import SymmetricMass, Unsuited
from largegap.model.system import System


def as_meant(system: System) -> Dirichlet:
    return read_dirichlet(aligned(Equations.of(system)), has_mass=system.E is not None)


def open_model(system: System, solving: Solving, general: bool = False) -> FullModel:
    """Return the fastest kind that fits, or with ``general`` the one that assumes nothing."""
    dirichlet = as_meant(system)
    if not dirichlet.equations.size:
        raise ModelError("the model has no dynamics: every state is held at zero")
    if not general:
        with suppress(Unsuited):
            return SymmetricMass(system, dirichlet, solving)
    return AnyPencil(system, dirichlet, solving)
