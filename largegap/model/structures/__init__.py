"""Second-order models, ``M q'' + D q' + K q = B u``.

In: first-order ``Equations``, in one of the usual layouts. Out: a ``FullModel`` that solves with
``σ²M + σD + K``.
"""
