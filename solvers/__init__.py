"""Shifted solves ``(σE − A)⁻¹ b``: the interface, its backends and the factorization cache."""

from .cache import FactorizationCache
from .interface import Pencil
from .superlu import SuperLU

__all__ = ["FactorizationCache", "Pencil", "SuperLU"]
