"""The same for a model that has no entries: learn what a few products with random vectors tell.

In: a ``System`` of operators. Out: a ``Model``.
"""
