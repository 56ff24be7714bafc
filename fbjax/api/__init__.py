"""The short calls in front of the core: they check arguments and pick the algorithm."""
