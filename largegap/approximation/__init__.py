"""Small models that predict the full one, for simulation.

In: a ``Surrogate``, a band, and an order or a tolerance. Out: an ``Approximation``, with the static
gain, the stability and the form of the full model, and an error that was checked on that.
"""
