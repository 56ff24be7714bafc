"""Processes that the user gives as a function."""
