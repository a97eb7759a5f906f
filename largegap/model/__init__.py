"""What the user gave, made ready for solves.

In: matrices, as a ``System``. Out: a ``FullModel``, which offers shifted solves and products.
"""
