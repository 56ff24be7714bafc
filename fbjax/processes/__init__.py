"""Stochastic processes, observed paths, and fitting the one to the other."""
