"""Gaussian mixtures with a prior over all parameters, fitted by variational inference."""
