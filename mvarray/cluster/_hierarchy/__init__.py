"""Trees of clusters: building them from below or above, and reading them."""
