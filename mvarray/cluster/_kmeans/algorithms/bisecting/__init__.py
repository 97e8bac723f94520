"""Bisecting k-means: 2-means on many clusters at once, and the tree that it grows."""
