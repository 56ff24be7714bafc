"""Comparing and listing names, and the titles that are recognised, in order of preference."""

import calendar
import re
import unicodedata
from collections.abc import Iterable

SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
ROW_SUMMARIES = (*SUMMARIES, "min", "max", "minimum", "maximum", "median", "avg", "std", "stdev")
# In a series these can be variables of their own, such as a day's lowest temperature.
PATH_SUMMARIES = (*ROW_SUMMARIES, "sd", "annual", "ann", "yearly", "summe", "mittel", "range")
LABELS = (
    *("path", "scenario", "label", "id", "path id", "scenario id", "sample", "run", "name"),
    *("member", "simulation", "trajectory", "realization", "realisation", "replication"),
    *("year", "ano", "año", "année", "jahr", "date", "datum", "day", "week"),
)
INDEXES = ("", "index", "unnamed: 0", "#", "no", "no.", "row")
_STAGES = ("stage", "step", "t", "period", "time", "hour", "month", "quarter", "week", "day")
TIMES_OF_DAY = (
    *("hour", "hour ending", "hourending", "he", "hr", "period", "settlement period"),
    *("interval", "slot", "time slot", "time code", "half hour", "time"),
    *("uhrzeit", "stunde", "hora", "heure"),
)
STAGES = (*_STAGES, *(name for name in TIMES_OF_DAY if name not in _STAGES))
DATES = (
    *("date", "datetime", "timestamp", "time", "datum"),
    *("month", "day", "year", "yyyymm", "yyyymmdd"),
)
DATE_PARTS = (
    ("year", "yr", "yyyy", "jahr", "ano", "año", "année"),
    ("month", "mo", "mon", "mnth", "mth", "mm", "monat", "mes", "mois"),
    ("day", "dy", "dd", "tag", "dia", "día", "jour"),
)
IDENTIFIER = re.compile(r"(?:.* )?(?:id|code|cd|sku)|.+ (?:no|nr|number)\.?|station|site|gauge")
HOUR_WORDS = "he|hr|hour|hour ending|stunde|hora|heure"
_TIME_WORDS = f"h|{HOUR_WORDS}|t|time|stage|step|lead|period|p|hh|q|w|week|month|d|day"
STAGE_TITLE = re.compile(rf"(?:(?:{_TIME_WORDS})[ .+-]?)?\d[\d:. –+-]*(?:[a-z]{{1,5}}|\*)?|t")
MEMBER = re.compile(
    r"\b(?:members?|ens|ensemble|scenario|scen|run|sample|path|sim|simulation"
    r"|reali[sz]ation|trace)[ .-]?\d+"
)
PATH_TITLE = re.compile(f".*{MEMBER.pattern}")
SUMMARY_WORD = re.compile(
    rf"\b(?:{'|'.join(ROW_SUMMARIES)}|sd|spread|[pq]\d+|(?:percentile|quantile)\S*)\b|\d ?%"
)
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


def some(items: Iterable[object]) -> str:
    """List the first few items for a message, and count the rest."""
    items = [str(item) for item in items]
    return ", ".join(items[:8]) + (f" and {len(items) - 8:,} more" if len(items) > 8 else "")
