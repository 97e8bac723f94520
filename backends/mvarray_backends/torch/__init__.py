"""Primitives in PyTorch's own operations, where the standard lacks one."""
