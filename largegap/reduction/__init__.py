"""From the stand-in to a checked reduced model.

In: a ``Workspace``, and an order or a gap to meet. Out: a ``Result``, checked on the full model.
"""
