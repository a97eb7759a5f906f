"""The standard H2 problem, on a surrogate.

In: a ``Workspace``, the ports of the loop, the effort and the noise. Out: a small controller, and
its cost beside the best.
"""
