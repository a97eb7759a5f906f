"""Reading and writing.

In: files, folders and archives. Out: a ``System``; and the way back, for saving.
"""
