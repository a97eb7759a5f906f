"""The search for unstable poles, of a model or of a closed loop.

In: anything ``Searchable``, by its shifted solves. Out: ``Findings``, which say what was ruled out.
"""
