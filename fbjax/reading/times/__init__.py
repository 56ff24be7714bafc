"""Dates, clocks and calendars."""
