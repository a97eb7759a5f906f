"""A model whose rows are spread over MPI ranks.

In: PETSc objects, or each rank's rows. Out: a ``System`` of operators, with what its entries tell.
"""
