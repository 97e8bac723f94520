"""k-means. ``function`` is the way in: it draws ``starts``, and runs one of the ``algorithms``."""
