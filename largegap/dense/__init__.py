"""Control theory on small dense arrays. Nothing here meets a sparse matrix.

In: a small ``StateSpace``. Out: its Riccati solutions, coprime factors, Gramians, norms and modes.
"""
