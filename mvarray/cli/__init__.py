"""The ``mvarray`` command. Its flags are public, and nothing in this package is."""
