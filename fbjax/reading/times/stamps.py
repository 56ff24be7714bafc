"""When each row of a series begins, from one column or from several."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbjax.reading import titles
from fbjax.reading.options import Layout
from fbjax.reading.tables.table import Table
from fbjax.reading.times.dates import DAY, NUMBERED_DATE, look_like_dates, read_dates, usual_step

_CLOCK = (
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?(?:\s*[-–]\s*\d\d?:\d\d.*| ?\D{0,6})"
)
_HOURS = "^([0-2]?[0-9])[ \u00a0\u202f]*[-–][ \u00a0\u202f]*[0-2]?[0-9]$"  # such as 00 - 01
_JUDGED_COLUMNS = 16


class Stamps(NamedTuple):
    dates: pd.DatetimeIndex
    columns: list[int]  # all that tell the time


def read_stamps(table: Table, layout: Layout) -> Stamps | None:
    if layout.label == "none":
        return None
    leading, named = range(min(table.width, _JUDGED_COLUMNS)), table.named(*titles.DATES)
    dated = [i for i in leading if look_like_dates(table.text(i, 50), i == 0 or i in named)]
    if re.search("date|time|utc|stamp", titles.fold(table.title(0))):  # such as HourUTC
        named = named or _written_like(table, [0], NUMBERED_DATE)
    chosen = [] if layout.label is None else [table.find(layout.label)]
    parts = date_parts(table)
    if len(parts) > 1 and (chosen[0] in parts if chosen else not dated):
        dates, columns = from_parts(table, parts), parts
    elif columns := (chosen + dated + named)[:1]:
        dates = read_dates(table.name, table.text(columns[0]), table.dialect.day_first)
    else:
        return None

    if columns == parts and len(parts) == 1 and dates.has_duplicates:
        dates, columns = _within_years(table, dates, columns)
    clocks = _written_like(table, leading, f"{_CLOCK}|{_HOURS}")
    counters = _written_like(table, table.named(*titles.TIMES_OF_DAY), r"\d{1,4}[A-Za-z*]?")
    only_days = (dates == dates.normalize()).all() and dates.has_duplicates
    if only_days and not counters and layout.period == "day" and layout.by is None:
        counters = [
            i for i in _written_like(table, leading, r"\d{1,3}") if _counts_within(table, i, dates)
        ]
    if only_days and clocks:
        offsets, ending = _clock(table, clocks[0])
        dates, ending = dates + offsets, ending or _names_an_end(table.title(clocks[0]))
    elif only_days and counters:
        offsets, ending = _counter(table, counters[0], dates)
        dates += offsets
        if minutes := table.named("minute", "minutes")[:1]:
            dates += pd.to_timedelta(table.numbers(minutes)[:, 0], "min")
            counters += minutes
    else:
        at_24 = table.text(columns[0]).str.contains(r"[ T]24:00").any()
        ending = at_24 or _names_an_end(table.title(columns[0]))
    step = usual_step(dates)
    # Whole days of ends run from one step after midnight to midnight.
    ending |= (
        dates.min() - dates.min().normalize() == step and dates.max() == dates.max().normalize()
    )
    if layout.stamps == "end" or (layout.stamps is None and ending and step < DAY):
        dates -= step if step < 28 * DAY else pd.DateOffset(months=round(step / DAY / 30.4))
        table.notes.append(
            f"The times of {table.name} end their intervals; stages bear their starts (--stamps)."
        )
    return Stamps(dates, list(dict.fromkeys([*columns, *dated, *clocks, *counters])))


def _within_years(
    table: Table, years: pd.DatetimeIndex, columns: list[int]
) -> tuple[pd.DatetimeIndex, list[int]]:
    """With a numbered week or quarter, if there is one."""
    if weeks := _written_like(table, table.named("week"), r"\d\d?"):
        monday = years + pd.to_timedelta(3 - (years + 3 * DAY).day_of_week, "D")
        table.notes.append(
            f"The weeks of {table.name} were dated by their Mondays, as in ISO 8601."
        )
        return monday + pd.to_timedelta(
            7 * (table.numbers(weeks[:1])[:, 0] - 1), "D"
        ), columns + weeks
    if quarters := _written_like(table, table.named("quarter"), "[Qq]?[1-4]"):
        names = years.strftime("%YQ") + table.text(quarters[0]).str[-1].to_numpy(str)
        return pd.PeriodIndex(names, freq="Q").start_time, columns + quarters
    return years, columns


def _written_like(table: Table, columns: Iterable[int], pattern: str) -> list[int]:
    # Without the group, pandas 2.2 anchors only the first and the last of several alternatives.
    return [i for i in columns if table.text(i, 50).str.fullmatch(f"(?:{pattern})").all()]


def _counts_within(table: Table, index: int, days: pd.DatetimeIndex) -> bool:
    """Whether a column numbers the rows of each day, whatever its title."""
    numbers = pd.to_numeric(table.text(index), errors="coerce").astype(float)
    return bool((numbers.groupby(days).diff().dropna() == 1).mean() > 0.95)


def _names_an_end(title: str) -> bool:
    return bool(re.search(r"\bend(?:ing)?\b|^he$|hourending", titles.fold(title)))


def date_parts(table: Table) -> list[int]:
    """The columns of the year, the month and the day, as far as there are any."""
    parts = []
    for names in titles.DATE_PARTS:
        if not (found := table.named(*names)):
            break
        parts.append(found[0])
    return parts


def from_parts(table: Table, parts: list[int]) -> pd.DatetimeIndex:
    year, month, *day = (table.text(i) for i in parts)
    numbered = {name: titles.CALENDAR.get(titles.fold(name), name) for name in month.unique()}
    month = month.map(numbered)
    fields = {"year": year, "month": month, "day": day[0] if day else 1}
    parts = pd.DataFrame(fields).apply(pd.to_numeric, errors="coerce").astype(float)
    dates = pd.to_datetime(parts, errors="coerce")
    if dates.isna().any():
        line = dates.isna().idxmax()
        written = ", ".join(table.text(i)[line] for i in parts)
        raise ValueError(
            f"{table.name}, line {line}: {written} is no date. Correct it, or pass --skip "
            f"{line}-{line}."
        )
    return pd.DatetimeIndex(dates)


def _clock(table: Table, index: int) -> tuple[pd.TimedeltaIndex, bool]:
    """The time since midnight, and whether 24:00 shows that it ends an interval."""
    codes, spellings = pd.factorize(table.text(index))
    seconds = []
    for code, spelling in enumerate(spellings):
        as_clock = re.sub(_HOURS, r"\1:00", spelling)
        if not (found := re.fullmatch(_CLOCK, as_clock)) or int(found[1]) > 24:
            line = table.cells.index[codes == code][0]
            raise ValueError(
                f"{table.name}, line {line}: {spelling!r} is no time of day. Write it like 13:00."
            )
        hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
        second = float((found[3] or "0").replace(",", "."))
        seconds.append(round(3600 * hour + 60 * int(found[2]) + second))
    ending = max(seconds) == 86_400 and min(seconds) > 0
    return pd.to_timedelta(np.array(seconds)[codes], "s"), ending


def _counter(table: Table, index: int, days: pd.DatetimeIndex) -> tuple[pd.TimedeltaIndex, bool]:
    """The same, for numbered hours or periods, or for times such as 1330."""
    count = pd.to_numeric(table.text(index).str.rstrip("XxAaBb*"), errors="coerce").astype(float)
    if count.isna().any():
        raise ValueError(
            f"{table.name}, line {count.isna().idxmax()}: {table.title(index)} must be a whole "
            "number."
        )
    if count.max() > 300:
        minutes = count // 100 * 60 + count % 100
        return pd.to_timedelta(minutes.to_numpy(), "min"), count.max() == 2400
    count -= count.min() > 0
    hourly = count.max() <= 24 and "hour" in table.folded[index]
    slots = 24 if hourly else int(count.groupby(days).max().median()) + 1
    slots = next((usual for usual in (24, 48, 96, 288) if abs(slots / usual - 1) < 0.05), slots)
    # The extra hour of a day when clocks change must not spill into the next. It repeats the last.
    count = count.where(count < slots, count - np.ceil(slots / 24))
    return pd.to_timedelta(np.round(count.to_numpy() * 86_400 / slots), "s"), False
