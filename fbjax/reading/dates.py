"""Dates as people write them."""

import warnings

import pandas as pd

_YEAR = r"(?:^|\D)(?:1[5-9]|2[01])\d\d(?:\D|$)"
_COMPACT = r"(?:1[5-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?"
_NUMERIC = r"\d{1,2}[./-] ?\d{1,2}[./-] ?\d{4}(?:[ T,].*)?"


def look_like_dates(column: pd.Series) -> bool:
    pattern = r"\d[./-] ?\d+[./-] ?\d|^\d{4}[/-]\d\d?$|^\d\d?[/-]\d{4}$|[A-Za-z]{3}.*\d{4}$"
    return bool(column.head(50).str.contains(pattern).all())


def read_dates(name: str, column: pd.Series, day_first: bool | None) -> pd.DatetimeIndex:
    """Local times: an offset from UTC is dropped, so that a stage keeps its hour of the day."""
    text = column.str.replace(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    if text.str.fullmatch(_COMPACT).all():
        text = text.str.replace(r"^(\d{4})(\d\d)$", r"\1\2 01", regex=True).str.replace(" ", "")
        readings = [pd.to_datetime(text, format="%Y%m%d", errors="coerce")]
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
            f"{name}, line {line}: {column[line]!r} is not a date. Write it like 2024-01-31."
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
    text = text.mask(
        numeric, text.str.replace(r"^(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4})", parts, regex=True)
    )
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce").astype("datetime64[us]")
    rest = dates.isna() & ~text.str.contains(r"^\d{4}-(?:1[3-9]|[2-9]\d)-")
    with warnings.catch_warnings(action="ignore"):
        spelled = pd.to_datetime(text[rest], format="mixed", errors="coerce", utc=True)
    return dates.fillna(spelled.dt.tz_localize(None).astype("datetime64[us]"))
