"""Primitives as Triton kernels, for CUDA tensors. Each is checked on its first use."""
