"""Fitting a process to observed paths, and checking the fit."""
