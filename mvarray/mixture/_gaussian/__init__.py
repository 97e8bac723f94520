"""Gaussian components under the fourteen covariance models."""
