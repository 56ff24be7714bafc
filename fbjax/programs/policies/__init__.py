"""Policies: their decisions, their files, their runs, and their price on a tree's end."""
