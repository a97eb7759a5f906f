"""From shifted solves to a small stand-in.

In: a ``FullModel``. Out: a ``Workspace``, with a surrogate of moderate order, an estimate of its
error, the unstable poles, and the ``Reference`` that gaps are measured against.
"""
