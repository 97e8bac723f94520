"""Errors of two types, which code written for mvarray and code written for a peer both catch."""


class ValueAndTypeError(ValueError, TypeError):
    """For input that is the one error here, and the other in scikit-learn or SciPy."""
