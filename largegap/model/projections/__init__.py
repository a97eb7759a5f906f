"""Projections onto rational Krylov spaces. Each kind is a ``Basis``, in a file of its own.

In: ``Dynamics``. Out: a ``Projection``.
"""
