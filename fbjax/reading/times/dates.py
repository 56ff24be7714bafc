"""Dates as people write them."""

import re
import warnings

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)

_YEAR = r"(?:^|\D)(?:1[5-9]|2[01])\d\d(?:\D|$)"
_COMPACT = r"(?:1[5-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:[ T:]?[0-2]\d(?:[0-5]\d){0,2})?)?"
_NUMERIC = r"\d{1,2}[./-] ?\d{1,2}[./-] ?\d{4}(?:[ T,].*)?"
_SHORT_YEAR = r"^(\d\d?)[./-](\d\d?)[./-](\d\d)((?:[ T].*)?)$"
_SERIAL = r"[2-7]\d{4}(?:[.,]\d+)?"  # days since 1899, as spreadsheets count them
_EPOCH = r"1\d{9}(?:\d{3})?"  # seconds or milliseconds since 1970
NUMBERED_DATE = f"{_SERIAL}|{_EPOCH}"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WRITTEN = (
    r"\d[./-] ?\d+[./-] ?\d{2,4}(?:\D|$)"  # 31.1.2024
    r"|^\d{4}[./-] ?\d+[./-] ?\d"  # 2024-01-31
    r"|^\d{4}[/-]\d\d?$|^\d\d?[/-]\d{4}$"  # 2024-01
    rf"|{_MONTH}\W.*\d{{4}}(?:\D|$)|{_MONTH}\W?\d{{4}}$"  # Jan 31, 2024
    r"|^\d{4}[ -]?(?:Q[1-4]|M\d\d)$"  # 2024Q1
)
_ZONE = r"Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|[A-Z]{1,3}[TZC]"
_REWRITES = (
    (r"^'|\s*\([A-Za-z/+\d: ]+\)", ""),
    (r"^(.*\d{4}.*?)(?: [-–] | to | bis )\d.*$", r"\1"),  # an interval's start
    (r"^(\d{4}-\d\d-\d\d[^/]*)/\d{4}-.*$", r"\1"),
    (rf"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:\*|{_ZONE})$", r"\1"),
    (r"^(\d{4})-?M(\d\d)$", r"\1-\2"),
    (r"^(\d{4})[ -]Q([1-4])$", r"\1Q\2"),
)


def look_like_dates(column: pd.Series, compact: bool = False) -> bool:
    """Whether the first cells are dates. With `compact`, numbers such as 200101 count too."""
    head = column.head(50)
    grouped = head.str.fullmatch(r"-?\d{1,3}(?:\.\d{3})+(?:,\d*)?").all()
    written = head.str.contains(_WRITTEN).all() and not grouped
    return bool(written or (compact and head.str.fullmatch(_COMPACT).all()))


def usual_step(dates: pd.DatetimeIndex) -> pd.Timedelta:
    steps = pd.Series(dates.unique().sort_values()).diff()
    return steps.quantile(0.5, interpolation="lower") if len(steps) > 1 else DAY


def read_dates(name: str, column: pd.Series, day_first: bool | None) -> pd.DatetimeIndex:
    """Parse local times. An offset from UTC is dropped, so that a stage keeps its hour."""
    if column.str.fullmatch(_SERIAL).all():
        days = column.str.replace(",", ".").astype(float).to_numpy()
        return _rounded(pd.Timestamp("1899-12-30") + pd.to_timedelta(days, "D"), "min")
    if column.str.fullmatch(_EPOCH).all() and not column.str.fullmatch(_COMPACT).all():
        milliseconds = column.str.pad(13, "right", "0").astype("int64")
        return pd.DatetimeIndex(pd.to_datetime(milliseconds, unit="ms"))
    text = _with_centuries(name, column, day_first)
    for pattern, replacement in _REWRITES:
        text = text.str.replace(pattern, replacement, regex=True)
    midnight = text.str.contains(r"[ T]24:00").to_numpy(bool)
    if midnight.any():
        text = text.str.replace(" 24:00", " 00:00").str.replace("T24:00", "T00:00")
    dates = _written_dates(name, column, text, day_first)
    return _rounded(dates + pd.to_timedelta(midnight.astype(int), "D"), "s")


def _with_centuries(name: str, column: pd.Series, day_first: bool | None) -> pd.Series:
    """Complete the years of dates such as 3/13/98, to span under a century and end before 2069."""
    if not len(column) or not re.match(_SHORT_YEAR, column.iloc[0]):
        return column
    parts = column.str.extract(_SHORT_YEAR)
    if parts[0].isna().any():
        return column
    first, second, last = (parts[i].astype(int) for i in range(3))
    by_year = pd.DataFrame({"year": 2000 + first, "month": second, "day": last})
    year_first = pd.to_datetime(by_year, errors="coerce")
    if day_first is None and year_first.notna().all() and last.nunique() > first.nunique():
        raise ValueError(
            f"{name}, line {column.index[0]}: {column.iloc[0]!r} could begin with its year. If so, "
            "write the years with four digits. If not, pass --day-first or --month-first."
        )
    seen = np.unique(last)
    latest = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    years = latest + (2000 if latest < 69 else 1900) - (latest - last) % 100
    return parts[0] + "/" + parts[1] + "/" + years.astype(str) + parts[3]


def _rounded(dates: pd.DatetimeIndex, unit: str) -> pd.DatetimeIndex:
    """Round the times, since a spreadsheet's sums of days give 10:59:59.999 for 11:00."""
    return dates.round(unit) if usual_step(dates) > pd.Timedelta(2, unit) else dates


def _written_dates(
    name: str, column: pd.Series, text: pd.Series, day_first: bool | None
) -> pd.DatetimeIndex:
    if text.str.fullmatch(_COMPACT).all():
        text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1\2 01", regex=True)
        text = text.str.replace("[ T:]", "", regex=True).str.pad(14, "right", "0")
        readings = [pd.to_datetime(text, format="%Y%m%d%H%M%S", errors="coerce")]
    elif not (has_year := text.str.contains(_YEAR)).all():
        raise ValueError(
            f"{name}, line {has_year.idxmin()}: {column[has_year.idxmin()]!r} is not a date with a "
            "four-digit year. Write dates like 2024-01-31, or name the date column with --label."
        )
    else:
        numeric = text.str.fullmatch(_NUMERIC)
        orders = ([True, False] if day_first is None else [day_first]) if numeric.any() else [False]
        readings = [_parse(text, numeric, first) for first in orders]
    complete = [dates for dates in readings if dates.notna().all()]
    if not complete:
        line = min(readings, key=lambda dates: dates.isna().sum()).isna().idxmax()
        raise ValueError(
            f"{name}, line {line}: {column[line]!r} is not a date. Write it like 2024-01-31, or "
            f"pass --skip {line}-{line}."
        )
    if len(complete) == 2 and (differs := complete[0] != complete[1]).any():
        raise ValueError(
            f"{name}, line {differs.idxmax()}: {column[differs.idxmax()]!r} could have the day or "
            "the month first. Pass --day-first or --month-first."
        )
    return pd.DatetimeIndex(complete[0])


def _parse(text: pd.Series, numeric: pd.Series, day_first: bool) -> pd.Series:
    # Rewriting to year-month-day is strict; a general parser swaps day and month where it must.
    parts = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    ordered = text.str.replace(r"^(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4})", parts, regex=True)
    text = text.mask(numeric, ordered)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce").astype("datetime64[us]")
    rest = dates.isna() & ~text.str.contains(r"^\d{4}-(?:1[3-9]|[2-9]\d)-")
    with warnings.catch_warnings(action="ignore"):
        spelled = pd.to_datetime(text[rest], format="mixed", errors="coerce", utc=True)
    return dates.fillna(spelled.dt.tz_localize(None).astype("datetime64[us]"))
