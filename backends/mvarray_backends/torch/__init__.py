"""PyTorch: its adapter, and primitives in its own operations where the standard lacks one."""
