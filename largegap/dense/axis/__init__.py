"""Poles on the imaginary axis: repeated, defective, or unseen by the ports.

In: a small model, and its rounding error. Out: its distinct poles that are not stable, the model
without the hidden ones, and reduced models that keep the marginal ones exactly.
"""
