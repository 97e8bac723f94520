"""One module a topic. Each lists its jobs in ``JOBS``."""
