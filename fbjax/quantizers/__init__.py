"""Turning a process into a tree."""
