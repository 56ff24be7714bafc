"""Visiting all nodes of a tree, and what lies before and after each."""
