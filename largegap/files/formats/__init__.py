"""A reader for each format. The content tells which, never the suffix.

In: a ``Source`` of bytes. Out: one matrix, several by name, or a table that the set must size.
"""
