"""Gaussian and lognormal processes, and their mixtures."""
