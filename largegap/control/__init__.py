"""Controllers, and checks of the loop.

In: a ``Result``. Out: a ``Design``, with its verdict on the full model, and simulations.
"""
