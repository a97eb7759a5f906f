"""A large core with a few states attached, such as an amplifier's lag, a filter or a shunt.

In: a ``System``, and a way to open its core. Out: a ``Model`` that keeps the core's fast path, and
holds the other states exactly, as a small dense border.
"""
