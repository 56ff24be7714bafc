"""Scenario trees: their shape, their values and what can be done to them."""
