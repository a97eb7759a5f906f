"""Shifted solves ``(σE − A)⁻¹ b``: the interface, its backends and the factorization cache.

In: a ``Pencil``. Out: solutions with checked residuals, at any shift.

Wherever a ``solver`` is asked for, pass a name (see :func:`backends`), a configured instance of
one of the classes here, or any callable with the shape of :data:`Backend`.
"""

from .auto import Auto
from .cache import FactorizationCache
from .conformance import check_backend
from .interface import Backend, Factors, Pencil, Solver
from .libraries.amg import AMG
from .libraries.mpi import join_mpi
from .libraries.mumps import Mumps
from .libraries.pardiso import Pardiso
from .libraries.rslab import Rslab
from .libraries.superlu import SuperLU
from .libraries.umfpack import Umfpack
from .registry import backends

__all__ = [
    "AMG",
    "Auto",
    "Backend",
    "FactorizationCache",
    "Factors",
    "Mumps",
    "Pardiso",
    "Pencil",
    "Rslab",
    "Solver",
    "SuperLU",
    "Umfpack",
    "backends",
    "check_backend",
    "join_mpi",
]
