"""Primitives in CuPy's own operations, where the standard lacks one."""
