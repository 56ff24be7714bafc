"""Comparing and listing names, and the titles that are recognised, in order of preference."""

import calendar
import unicodedata
from typing import Any

SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
LABELS = (
    *("path", "scenario", "label", "id", "path id", "scenario id", "sample", "run", "name"),
    *("member", "simulation", "trajectory", "realization", "realisation", "replication"),
    *("year", "ano", "año", "année", "jahr", "date", "datum", "day", "week"),
)
INDEXES = ("", "index", "unnamed: 0", "#", "no", "no.", "row")
STAGES = ("stage", "step", "t", "period", "time", "hour", "month", "quarter", "week", "day")
DATES = ("date", "datetime", "timestamp", "time", "datum", "month", "day", "year")
WEIGHTS = ("weight", "weights", "probability", "prob")
LONGEST_FIRST = ("quarter", "month", "week", "day")
CALENDAR = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr, calendar.day_name, calendar.day_abbr)
    for number, name in enumerate(names)
    if name
}


def label_key(label: str) -> str:
    """A label, whatever its letter case and however its accents are encoded."""
    return unicodedata.normalize("NFKC", label).casefold()


def fold(name: str) -> str:
    """A name in the form in which names are compared."""
    return " ".join(label_key(name).replace("_", " ").split())


def some(items: Any) -> str:
    items = [str(item) for item in items]
    return ", ".join(items[:8]) + (f" and {len(items) - 8:,} more" if len(items) > 8 else "")
