"""Numba kernels. Reach them through ``cpu.loader.compiled``, never by a top-level import."""
