"""Reading and writing.

In: MATLAB, NumPy, Matrix Market and text files. Out: a ``System``; and the way back, for saving.
"""
