"""Loops with a delay, or with samples and a hold.

In: a full model or its surrogate, a controller, and the ``Hardware`` between them. Out: a verdict
for that loop, a design for it, or its response in time.
"""
