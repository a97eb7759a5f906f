"""Tall blocks: arrays with a row for each state, and a few columns.

In: such blocks. Out: others, or small sums over their rows. All those sums are in ``space.py``.
"""
