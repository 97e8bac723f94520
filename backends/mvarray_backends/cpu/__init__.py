"""Primitives for NumPy arrays, shared without a copy by CPU tensors."""
