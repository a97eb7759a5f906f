"""The optional step in front: read the entries of the matrices, to choose better parts.

In: a ``System`` of matrices. Out: a ``Model``, with Dirichlet rows read and any structure used.
"""
