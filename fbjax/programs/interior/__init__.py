"""An interior-point method for the program on a tree, in JAX."""
