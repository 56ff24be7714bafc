"""Seeds, quasi-random noise, and the paths that it drives."""
