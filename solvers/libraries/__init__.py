"""The built-in backends: a file for each library, beside the helpers that they share.

In: a ``Pencil`` and a shift. Out: ``Factors`` that solve with it.
"""
