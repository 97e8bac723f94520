"""Approximate k-means, for many rows and clusters. ``stages`` is the algorithm."""
