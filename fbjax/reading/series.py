"""Paths cut from one series."""

import calendar
import dataclasses

import numpy as np
import pandas as pd

from fbjax.reading.clocks import odd_days
from fbjax.reading.columns import value_columns
from fbjax.reading.dates import DAY, usual_step
from fbjax.reading.layouts import MAX_VALUES, Block, Places, scatter
from fbjax.reading.options import Layout
from fbjax.reading.stamps import read_stamps
from fbjax.reading.table import Table
from fbjax.reading.titles import some

_FREQUENCIES = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_SHORTEST_DAYS = {"year": 365, "quarter": 90, "month": 28, "week": 7, "day": 1}
_LONGEST_CLOSURE = 6 * DAY  # from one trading day to the next, over a holiday weekend


def cut_series(table: Table, layout: Layout) -> Block:
    if layout.weight is not None:
        raise ValueError("A series has no path weights. Leave out --weight.")
    stamps, window = read_stamps(table, layout), layout.window or 1
    timing: set[int | None] = {*stamps.columns} if stamps else {None}
    columns = value_columns(table, layout, timing, rows_are_stages=True)
    titles = [table.title(i) for i in columns] if table.header else None
    block = Block(table.name, table.numbers(columns), variable_names=titles, notes=table.notes)
    if stamps is None:
        if layout.period:
            raise ValueError(
                f"{table.name}: --period needs dates. Name their column with --label, or use "
                "--window."
            )
        return _windows(table, block, None, window, layout.step or window)
    dates, block.label_column = stamps.dates, table.title(stamps.columns[0])
    if (odd := odd_days(dates)).any():
        days = some(dates[odd].normalize().unique().strftime("%Y-%m-%d"))
        table.notes.append(
            f"Left out {days} of {table.name}: the clocks change, so the day is not 24 hours long."
        )
        table, dates = _rows(table, block, dates, ~odd)
    if len(dates) < 2 or dates.has_duplicates:
        line = table.cells.index[dates.duplicated().argmax()] if len(dates) else 1
        raise ValueError(
            f"{table.name}, line {line}: a series needs two or more dates, each only once. If the "
            "rows belong to several series, read them as a long table, with --label and --stage "
            f"alone. Otherwise pass --skip {line}-{line}."
        )
    if layout.period:
        return _periods(table, block, dates, layout.period)
    return _windows(table, block, dates, window, layout.step or window)


def _rows(table: Table, block: Block, dates: pd.Index, kept: np.ndarray) -> tuple[Table, pd.Index]:
    block.values = block.values[kept]
    return dataclasses.replace(table, cells=table.cells[kept]), dates[kept]


def _are_trading_days(dates: pd.DatetimeIndex) -> bool:
    return usual_step(dates) == DAY and bool((dates.day_of_week < 5).all())


def _periods(table: Table, block: Block, dates: pd.DatetimeIndex, period: str) -> Block:
    step, length = usual_step(dates), _SHORTEST_DAYS[period] * DAY
    if step >= length:
        raise ValueError(f"{table.name} has about one date a {period} or fewer. Use --window.")
    trading = length > 7 * DAY and _are_trading_days(dates)
    if trading and (closed := np.isnan(block.values).all(1)).any() and not closed.all():
        table.notes.append(f"Left out {closed.sum():,} empty rows of {table.name}, as holidays.")
        table, dates = _rows(table, block, dates, ~closed)
    periods = dates.to_period(_FREQUENCIES[period])
    if step >= 28 * DAY:
        offset, stages = np.asarray(dates.month - periods.start_time.month), 12
    elif trading:
        offset, stages = _trading_offsets(block, dates, periods)
    else:
        offset, stages = np.asarray((dates - periods.start_time) // step), length // step
    # Periods differ in length, and every path needs the same stages.
    if (beyond := offset >= stages).any():
        table.notes.append(
            f"Left out {beyond.sum():,} rows of {table.name} past the shortest {period}'s end."
        )
        (table, periods), offset = _rows(table, block, periods, ~beyond), offset[~beyond]
    path, labels = pd.factorize(periods, sort=True)
    stage, offsets = pd.factorize(offset, sort=True)
    block.values = scatter(table, path, stage, block.values, len(labels), len(offsets))
    block.labels = [str(label) for label in labels]
    block.stage_names = [_stage_name(period, step, offset) for offset in offsets]
    return block


def _trading_offsets(
    block: Block, dates: pd.DatetimeIndex, periods: pd.PeriodIndex
) -> tuple[Places, int]:
    """Each day's rank in its period, and the fewest in a whole one. Others become missing."""
    days = pd.Series(dates).sort_values().groupby(pd.Series(periods))
    first, last = days.min(), days.max()
    whole = (
        (first - first.index.start_time < 4 * DAY)
        & (last.index.end_time - last < 5 * DAY)
        & ~(days.diff().groupby(pd.Series(periods)).max() > _LONGEST_CLOSURE + DAY)
    )
    block.values[~periods.isin(whole.index[whole])] = np.nan
    fewest = int(days.size()[whole].min()) if whole.any() else 1
    return days.cumcount().sort_index().to_numpy(), fewest


def _stage_name(period: str, step: pd.Timedelta, offset: int) -> str:
    if period == "year" and step >= 28 * DAY:
        return calendar.month_abbr[offset + 1]
    if period == "week" and step == DAY:
        return calendar.day_abbr[offset]
    if period == "day" and step >= pd.Timedelta(minutes=1):
        return (pd.Timestamp(0) + offset * step).strftime("%H:%M")
    return str(offset + 1)


def _windows(
    table: Table, block: Block, dates: pd.DatetimeIndex | None, window: int, stride: int
) -> Block:
    if dates is None and (skips := np.diff(table.cells.index) > 1).any():
        table.notes.append(
            f"{table.name} skips a line after line {table.cells.index[skips.argmax()]}. If that "
            "is a missing value, write NA there, or later windows are shifted."
        )
    if dates is not None:
        block.values, dates = _in_time(block.values, dates)
    if (length := len(block.values)) < window:
        raise ValueError(f"{table.name} has {length} rows, fewer than a --window of {window}.")
    starts = np.arange(0, length - window + 1, stride)
    if len(starts) * window * block.values.shape[1] > MAX_VALUES:
        raise ValueError(f"{table.name} would give {len(starts):,} windows. Use a larger --step.")
    if spare := length - starts[-1] - window:
        table.notes.append(f"Left out the last {spare} rows of {table.name}: they fill no window.")
    if stride < window:
        table.notes.append(
            "The windows overlap, so they are not independent, and errors are too small."
        )
    rows = starts[:, None] + np.arange(window)
    block.values = block.values[rows]
    if dates is not None:
        longest = _LONGEST_CLOSURE if _are_trading_days(dates) else 1.5 * usual_step(dates)
        block.values[(np.diff(dates.to_numpy()[rows], axis=1) > longest).any(1)] = np.nan
        block.labels = [str(date).removesuffix(" 00:00:00") for date in dates[starts]]
    return block


def _in_time(values: np.ndarray, dates: pd.DatetimeIndex) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Sorted. A series that runs round the clock gets its missing rows, so that no day shifts."""
    step, elapsed = usual_step(dates), dates - dates.min()
    slots = np.asarray(elapsed // step)
    every_hour = len(dates.hour.unique()) >= min(24, DAY / step)
    if (
        step < DAY
        and every_hour
        and (elapsed == slots * step).all()
        and slots.max() < 10 * len(slots)
    ):
        regular = np.full((slots.max() + 1, values.shape[1]), np.nan)
        regular[slots] = values
        return regular, pd.date_range(dates.min(), periods=len(regular), freq=step)
    order = np.argsort(dates)
    return values[order], dates[order]
