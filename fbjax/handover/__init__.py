"""Handing trees over and taking them back: files, tables and other solvers."""
