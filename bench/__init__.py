"""Benchmarks of mvarray beside its peers. Run ``python -m bench --help``."""
