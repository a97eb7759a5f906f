"""Questions about a model, or about two.

In: a ``System`` of any size. Out: gaps and errors, frequency responses, poles and tables.
"""
