"""When each row of a series begins, from one column or from several."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbjax.reading import titles
from fbjax.reading.options import Layout
from fbjax.reading.tables.grids import JUDGED_COLUMNS
from fbjax.reading.tables.table import Table
from fbjax.reading.times.dates import DAY, NUMBERED_DATE, usual_step

_CLOCK = (
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?(?:\s*[-–]\s*\d\d?:\d\d.*| ?\D{0,6})"
)
_HOURS = "^([0-2]?[0-9])[ \u00a0\u202f]*[-–][ \u00a0\u202f]*[0-2]?[0-9]$"  # such as 00 - 01


class Stamps(NamedTuple):
    dates: pd.DatetimeIndex
    columns: list[int]  # all that tell the time


def read_stamps(table: Table, layout: Layout) -> Stamps | None:
    """The start of each row, or None if the table has no dates."""
    if layout.label == "none":
        return None
    leading, named = range(min(table.width, JUDGED_COLUMNS)), table.named(*titles.DATES)
    dated = [i for i in leading if table.holds_dates(i, compact=i == 0 or i in named)]
    if re.search("date|time|utc|stamp", titles.fold(table.title(0))):  # such as HourUTC
        named = named or _written_like(table, [0], NUMBERED_DATE)
    chosen = [] if layout.label is None else [table.find(layout.label)]
    parts = date_parts(table)
    if len(parts) > 1 and (chosen[0] in parts if chosen else not dated):
        dates, columns = from_parts(table, parts), parts
    elif columns := (chosen + dated + named)[:1]:
        dates = table.dates(table.text(columns[0]))
    else:
        return None

    if columns == parts and len(parts) == 1 and dates.has_duplicates:
        dates, columns = _within_years(table, dates, columns)
    clocks = _written_like(table, leading, f"{_CLOCK}|{_HOURS}")
    counters = _written_like(table, table.named(*titles.TIMES_OF_DAY), r"\d{1,4}[A-Za-z*]?")
    only_days = (dates == dates.normalize()).all() and dates.has_duplicates
    if only_days and not counters and layout.period == "day" and layout.by is None:
        numbered = _written_like(table, leading, r"\d{1,3}")
        counters = [i for i in numbered if _counts_within(table, i, dates)]
    if only_days and clocks:
        offsets, ending = _clock_times(table, clocks[0])
        dates, ending = dates + offsets, ending or _names_an_end(table.title(clocks[0]))
    elif only_days and counters:
        offsets, ending = _numbered_times(table, counters[0], dates)
        dates += offsets
        if minutes := table.named("minute", "minutes")[:1]:
            dates += pd.to_timedelta(table.numbers(minutes)[:, 0], "min")
            counters += minutes
    else:
        at_24 = table.text(columns[0]).str.contains(r"[ T]24:00").any()
        ending = at_24 or _names_an_end(table.title(columns[0]))
    step = usual_step(dates)
    # Whole days of ends run from one step after midnight to midnight.
    first, last = dates.min(), dates.max()
    ending |= first - first.normalize() == step and last == last.normalize()
    if layout.stamps == "end" or (layout.stamps is None and ending and step < DAY):
        dates -= step if step < 28 * DAY else pd.DateOffset(months=round(step / DAY / 30.4))
        table.notes.append(
            f"The times of {table.name} end their intervals; stages bear their starts (--stamps)."
        )
    return Stamps(dates, list(dict.fromkeys([*columns, *dated, *clocks, *counters])))


def _within_years(
    table: Table, years: pd.DatetimeIndex, columns: list[int]
) -> tuple[pd.DatetimeIndex, list[int]]:
    """Refine the years by a column of numbered weeks or quarters, if there is one."""
    if weeks := _written_like(table, table.named("week"), r"\d\d?"):
        monday = years + pd.to_timedelta(3 - (years + 3 * DAY).day_of_week, "D")
        days = 7 * (table.numbers(weeks[:1])[:, 0] - 1)
        table.notes.append(f"The weeks of {table.name} were dated by their Mondays (ISO 8601).")
        return monday + pd.to_timedelta(days, "D"), columns + weeks
    if quarters := _written_like(table, table.named("quarter"), "[Qq]?[1-4]"):
        names = years.strftime("%YQ") + table.text(quarters[0]).str[-1].to_numpy(str)
        return pd.PeriodIndex(names, freq="Q").start_time, columns + quarters
    return years, columns


def _written_like(table: Table, columns: Iterable[int], pattern: str) -> list[int]:
    return [i for i in columns if table.matches(i, pattern)]


def _counts_within(table: Table, index: int, days: pd.DatetimeIndex) -> bool:
    """Whether a column numbers the rows of each day, whatever its title."""
    numbers = pd.to_numeric(table.text(index), errors="coerce").astype(float)
    return bool((numbers.groupby(days).diff().dropna() == 1).mean() > 0.95)


def _names_an_end(title: str) -> bool:
    words = titles.fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", title))  # as in PeriodEnd
    return bool(re.search(r"\bend(?:ing)?\b|^he$|hourending", words))


def date_parts(table: Table) -> list[int]:
    """The columns of the year, the month and the day, as far as there are any."""
    found = (table.named(*names) for names in titles.DATE_PARTS)
    return [columns[0] for columns in itertools.takewhile(bool, found)]


def from_parts(table: Table, parts: list[int]) -> pd.DatetimeIndex:
    year, month, *day = (table.text(i) for i in parts)
    numbered = {name: titles.CALENDAR.get(titles.fold(name), name) for name in month.unique()}
    fields = pd.DataFrame({"year": year, "month": month.map(numbered), "day": day[0] if day else 1})
    numbers = fields.apply(pd.to_numeric, errors="coerce").astype(float)
    dates = pd.to_datetime(numbers, errors="coerce")
    if (bad := dates.isna()).any():
        written = ", ".join(table.text(i)[bad.idxmax()] for i in parts)
        raise table.row_error(bad, f"{written} is no date")
    return pd.DatetimeIndex(dates)


def _clock_times(table: Table, index: int) -> tuple[pd.TimedeltaIndex, bool]:
    """The time since midnight, and whether 24:00 shows that it ends an interval."""
    codes, spellings = pd.factorize(table.text(index))
    seconds = []
    for code, spelling in enumerate(spellings):
        as_clock = re.sub(_HOURS, r"\1:00", spelling)
        if not (found := re.fullmatch(_CLOCK, as_clock)) or int(found[1]) > 24:
            raise table.row_error(codes == code, f"{spelling!r} is no time of day, such as 13:00")
        hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
        second = float((found[3] or "0").replace(",", "."))
        seconds.append(round(3600 * hour + 60 * int(found[2]) + second))
    ending = max(seconds) == 86_400 and min(seconds) > 0
    return pd.to_timedelta(np.array(seconds)[codes], "s"), ending


def _numbered_times(
    table: Table, index: int, days: pd.DatetimeIndex
) -> tuple[pd.TimedeltaIndex, bool]:
    """The time since midnight of numbered periods or times like 1330, and whether they are ends."""
    count = pd.to_numeric(table.text(index).str.rstrip("XxAaBb*"), errors="coerce").astype(float)
    if count.isna().any():
        raise table.row_error(count.isna(), f"{table.title(index)} must be a whole number")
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
