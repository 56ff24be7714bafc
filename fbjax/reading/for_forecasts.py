"""The series that `forecast` reads. It asks before it takes times or identifiers for variables."""

import re

import numpy as np
import pandas as pd

from fbjax.reading import titles
from fbjax.reading.options import FREQUENCIES, Layout
from fbjax.reading.quantile_titles import quantile_columns
from fbjax.reading.series import Series, along_rows, down_columns, runs_along_rows
from fbjax.reading.shapes.ambiguities import span_of
from fbjax.reading.shapes.columns import value_columns
from fbjax.reading.tables.table import Table
from fbjax.reading.times.dates import DAY, look_like_dates
from fbjax.reading.times.stamps import read_stamps
from fbjax.reading.times.timeline import HOUR
from fbjax.reading.titles import HOUR_WORDS, some

_TIME_TITLE = re.compile(
    rf"(?:{HOUR_WORDS}|hh|period|month|week)[ .-]?\d+[a-z*]?|\d\d?:\d\d.*|(?:19|20)\d\d"
    rf"|(?:{'|'.join(titles.CALENDAR)})(?:\W?\d\d(?:\d\d)?)?"
)
_MANY = 12  # columns, from which on titles such as T1, T2, ... are times too
_LEADING = 4


def series_to_forecast(table: Table, layout: Layout) -> Series:
    if layout.period:
        return _joined_rows(table, layout)
    label = None if layout.label in (None, "none") else table.find(layout.label)
    named_rows = label is not None and not table.holds_dates(label)
    if runs_along_rows(table, layout) or (named_rows and _timed_columns(table)):
        return along_rows(table, layout)
    if layout.columns is not None:
        return down_columns(table, layout)
    if quantile_columns(table, layout):
        raise ValueError(
            f"{table.name} holds a forecast's quantiles. Use `fbjax forecast --correlation` "
            "or `GaussianCopula.from_quantiles`. If they are variables, name them with --columns."
        )
    _check_titles(table, layout)
    series = down_columns(table, layout)
    if series.dates is None:
        _check_counters(table, layout, series)
    return series


def _is_time(title: str) -> bool:
    return bool(_TIME_TITLE.fullmatch(title)) or look_like_dates(pd.Series([title]))


def _timed_columns(table: Table) -> list[int]:
    """The columns whose titles are times, if most are."""
    folded = table.folded
    timed = [i for i, title in enumerate(folded) if _is_time(title)]
    counted = [i for i, title in enumerate(folded) if titles.STAGE_TITLE.fullmatch(title)]
    # Pandas titles unnamed columns from 0, but 24 of them are more likely hours.
    unnamed = len(counted) != 24 and all(folded[i] == str(k) for k, i in enumerate(counted))
    if len(counted) >= _MANY and not unnamed:
        timed = sorted({*timed, *counted})
    return timed if len(timed) >= 2 and 2 * len(timed) >= len(folded) - 2 else []


def _check_titles(table: Table, layout: Layout) -> None:
    """Refuse to take columns that are titled like times for variables."""
    if not (timed := _timed_columns(table)):
        return
    if stamps := read_stamps(table, layout):
        step = pd.Series(stamps.dates).diff().abs().median()
        if step < DAY:
            return
        units = {"day": 1, "week": 7, "month": 31, "quarter": 92}
        period = next((name for name, days in units.items() if step <= days * DAY), "year")
        remedy = f"If each row is one {period} of a single series, pass --period {period}."
    elif timed[0]:
        remedy = (
            "If each row is a series, pass --label 1. If the rows follow each other in one series, "
            f"pass --period year --columns {span_of(table, timed)}."
        )
    else:
        remedy = "If the rows follow each other in one series, pass --period year."
    raise ValueError(
        f"{table.name}: the columns {some(map(table.title, timed))} look like times, and not like "
        f"variables. {remedy} If they are variables, pass --columns {span_of(table, timed)}."
    )


def _check_counters(table: Table, layout: Layout, series: Series) -> None:
    """Refuse an undated series in which a leading variable seems to count time."""
    leading = series.values.T[:-1][:_LEADING]
    if not (found := {d: numbers for d, numbers in enumerate(leading) if _counts_time(numbers)}):
        return
    columns = value_columns(table, layout, [], rows_are_stages=True)
    others = span_of(table, [i for d, i in enumerate(columns) if d not in found])
    shown = (
        f"{table.title(columns[d])} ({some(f'{x:.0f}' for x in numbers[:3])}, ...)"
        for d, numbers in found.items()
    )
    raise ValueError(
        f"{table.name}: column {' and '.join(shown)} seems to count time. To take only the others "
        f"in the order of their rows, pass --columns {others}. If all are variables, pass "
        f"--columns {span_of(table, columns)}."
    )


def _counts_time(numbers: np.ndarray) -> bool:
    """Whether these are years, dates such as 20250131, or equal steps that may restart."""
    if len(numbers) < 4 or not np.isfinite(numbers).all() or not np.ptp(numbers):
        return False
    steps, whole = np.diff(numbers), not (numbers % 1).any()
    years = numbers // 10.0 ** (np.floor(np.log10(abs(numbers) + 0.5)) - 3)
    dated = whole and (steps >= 0).all() and ((years >= 1900) & (years <= 2100)).all()
    if dated and (np.median(steps) <= 1 or (steps == 0).any()):
        return True
    usual = np.isclose(steps, np.median(steps), rtol=1e-3) & (steps > 0)
    return bool(usual.mean() > 0.6 and (usual.all() or (whole and (steps[~usual] < 0).all())))


def _joined_rows(table: Table, layout: Layout) -> Series:
    """The series of one variable, of which each row holds one `period`."""
    stamps = read_stamps(table, layout)
    columns = value_columns(table, layout, stamps.columns if stamps else [], rows_are_stages=False)
    values, period = table.numbers(columns), str(layout.period)
    if len(columns) < 2 or (stamps and stamps.dates.has_duplicates):
        raise ValueError(
            f"With --period {period}, {table.name} needs one row for each {period}, with its times "
            "across the row. For a row a time, leave out --period; for several series, add --by."
        )
    table.notes.append(f"Joined the rows of {table.name}, {len(columns)} values each, as a series.")
    names, dates = [table.folded[i] if table.header else "" for i in columns], None
    if stamps and (offsets := _offsets(period, names)):
        values, starts = values[stamps.dates.argsort()], stamps.dates.sort_values()
        times = np.stack([starts + offset for offset in offsets], axis=1)
        ends = starts.to_period(FREQUENCIES[period]).end_time
        ends = starts + 7 * DAY if period == "week" else ends
        inside = times < ends.to_numpy()[:, None]  # a short month has no 31st
        values, dates = values[inside], pd.DatetimeIndex(times[inside])
    series = Series(table.name, values.reshape(-1, 1), dates, notes=table.notes)
    return series.rows(np.arange(np.flatnonzero(np.isfinite(values)).max(initial=0) + 1))


def _offsets(period: str, names: list[str]) -> list:
    """Each column's time from the start of its row's period, or none if they are not known."""
    count = len(names)
    if period == "day":
        hours = [int(found[0]) for name in names if (found := re.search(r"\d+", name))]
        if len(set(hours)) == count <= 25 and re.match(rf"h|{HOUR_WORDS}|\d+(?::00)?$", names[0]):
            ending = hours[0] == 1 or bool(re.match("he(?!u)|hour ending", names[0]))
            return [(hour - ending) * HOUR for hour in hours]
        return [] if 1440 % count else [k * DAY / count for k in range(count)]
    if (period == "week" and count <= 7) or (period == "month" and 28 <= count <= 31):
        return [k * DAY for k in range(count)]
    months, spare = divmod({"year": 12, "quarter": 3}.get(period, 1), count)
    return [] if spare else [pd.DateOffset(months=k * months) for k in range(count)]
