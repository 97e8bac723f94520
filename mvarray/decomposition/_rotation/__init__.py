"""Rotations of loadings towards simple structure."""
