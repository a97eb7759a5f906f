"""What people read.

In: a ``Result``, and perhaps a ``Design``. Out: a summary, as rows or JSON, and an HTML report.
"""
