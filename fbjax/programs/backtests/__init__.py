"""Walking a plan along the last rows of a series."""
