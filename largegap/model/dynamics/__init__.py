"""Shifted solves, and products with A and E, in states of sensible units.

In: scaled matrices or operators, and a cache of solves. Out: ``Dynamics``.
"""
