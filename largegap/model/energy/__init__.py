"""What the energy of a model says about its poles, with no search.

In: ``Equations`` of first or second order, in any units. Out: a modulus beyond which no pole of the
model, or of its loop with a controller, can grow.
"""
