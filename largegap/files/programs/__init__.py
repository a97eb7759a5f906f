"""What each program writes, in a layout of its own.

In: the text or the bytes of one file. Out: a matrix, or named variables. What a reader meets and
cannot use is an error, or an ``Unread`` variable.
"""
