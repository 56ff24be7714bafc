"""Bicausal couplings of a process with a tree, by partitions of the noise."""
