"""Scalable unstable models."""

from .convection_diffusion import convection_diffusion

__all__ = ["convection_diffusion"]
