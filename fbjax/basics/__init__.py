"""Checks, files and small numerical helpers that every layer uses."""
