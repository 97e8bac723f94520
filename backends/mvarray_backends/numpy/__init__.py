"""NumPy arrays, which the ``cpu`` kernels take as they are."""
