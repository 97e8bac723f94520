"""The device code. Indices are widened to 64 bits before any is multiplied by a stride.

Grids have one axis, as the other two end at 65,535. No kernel uses atomics.
"""
