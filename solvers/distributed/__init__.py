"""Solves with a pencil whose rows are spread over MPI ranks, by PETSc.

In: each rank's rows, or products. Out: a solver for the cache. These modules import petsc4py and
mpi4py, so nothing imports them until such a model is made.
"""
