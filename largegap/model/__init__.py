"""A model enters, and is cut into the parts that ``contract.py`` describes.

In: a ``System``, of matrices or of operators. Out: a ``Model``, from ``opening.py``.
"""
