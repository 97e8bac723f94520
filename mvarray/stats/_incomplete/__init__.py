"""Moments of rows with gaps, and the Gaussian conditionals that EM needs for them."""
