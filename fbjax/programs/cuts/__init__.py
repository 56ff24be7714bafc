"""Stochastic dual dynamic programming (Pereira and Pinto): cuts for each node of a lattice."""
