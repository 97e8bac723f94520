"""k-means. ``function`` is the way in, and ``lloyd`` is the algorithm."""
