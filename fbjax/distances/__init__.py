"""Nested distances, their bounds, and path distortion."""
