"""Choosing a branching for a number of scenarios or nodes."""
