"""JAX arrays, which the portable primitives serve."""
