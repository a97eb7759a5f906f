"""Shifted solves ``(σE − A)⁻¹ b``: the interface, its backends and the factorization cache.

Wherever a ``solver`` is asked for, pass a name (see :func:`backends`), a configured instance of
one of the classes here, or any callable with the shape of :data:`Backend`.
"""

from .amg import AMG
from .auto import Auto
from .cache import FactorizationCache
from .conformance import check_backend
from .interface import Backend, Factors, Pencil, Solver
from .mpi import join_mpi
from .mumps import Mumps
from .pardiso import Pardiso
from .registry import backends
from .superlu import SuperLU
from .umfpack import Umfpack

__all__ = [
    "AMG",
    "Auto",
    "Backend",
    "FactorizationCache",
    "Factors",
    "Mumps",
    "Pardiso",
    "Pencil",
    "Solver",
    "SuperLU",
    "Umfpack",
    "backends",
    "check_backend",
    "join_mpi",
]
