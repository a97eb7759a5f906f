"""What the variables of a file mean.

In: named variables, and the user's options. Out: a ``System``, and a warning for each variable
that was left over and is not known to be irrelevant.
"""
