"""Trees from observed paths."""
