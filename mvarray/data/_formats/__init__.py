"""One module for each file format, listed in ``_registry``. Those with an underscore are shared."""
