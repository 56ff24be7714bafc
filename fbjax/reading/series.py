"""Paths cut from one dated series."""

import calendar
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from fbjax.reading.columns import value_columns
from fbjax.reading.dates import look_like_dates, read_dates
from fbjax.reading.layouts import Block, scatter
from fbjax.reading.options import Layout
from fbjax.reading.table import Table
from fbjax.reading.titles import DATES

_FREQUENCIES = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_SHORTEST_DAYS = {"year": 365, "quarter": 90, "month": 28, "week": 7, "day": 1}
_DAY = pd.Timedelta(days=1)


def cut_series(table: Table, layout: Layout) -> Block:
    if layout.weight is not None:
        raise ValueError("A series has no path weights. Leave out --weight.")
    date = _date_column(table, layout)
    columns = value_columns(table, layout, {date}, rows_are_stages=True)
    titles = [table.title(i) for i in columns] if table.header else None
    block = Block(table.name, table.numbers(columns), variable_names=titles, notes=table.notes)
    if date is None:
        if layout.period:
            raise ValueError(f"{table.name}: --period needs dates. Name their column with --label.")
        return _windows(table, block, None, layout.window or 1)
    block.label_column = table.title(date)
    dates = read_dates(table.name, table.text(date), table.dialect.day_first)
    if len(dates) < 2 or dates.has_duplicates:
        line = table.cells.index[dates.duplicated().argmax()]
        raise ValueError(
            f"{table.name}, line {line}: a series needs two or more dates, each only once."
        )
    if layout.period:
        return _periods(table, block, dates, layout.period)
    return _windows(table, block, dates, layout.window or 1)


def _date_column(table: Table, layout: Layout) -> int | None:
    if layout.label is not None:
        return None if layout.label == "none" else table.find(layout.label)
    dated = [i for i in range(table.width) if look_like_dates(table.text(i))]
    named = table.named(*DATES)
    return next(iter(dated + named), None)


def _step(dates: pd.DatetimeIndex) -> pd.Timedelta:
    return pd.Series(dates.sort_values()).diff().quantile(0.5, interpolation="lower")


def _periods(table: Table, block: Block, dates: pd.DatetimeIndex, period: str) -> Block:
    periods, step = dates.to_period(_FREQUENCIES[period]), _step(dates)
    length = _SHORTEST_DAYS[period] * _DAY
    if step >= length:
        raise ValueError(f"{table.name} has about one date a {period} or fewer. Use --window.")
    if step >= 28 * _DAY:
        offset = np.asarray(dates.month - periods.start_time.month)
    else:
        offset = np.asarray((dates - periods.start_time) // step)
        # Periods differ in length, and every path needs the same stages.
        if (beyond := offset >= length // step).any():
            table.notes.append(
                f"Left out {beyond.sum():,} rows of {table.name} past the shortest {period}'s end."
            )
            table = dataclasses.replace(table, cells=table.cells[~beyond])
            offset, periods, block.values = offset[~beyond], periods[~beyond], block.values[~beyond]
    path, labels = pd.factorize(periods, sort=True)
    stage, offsets = pd.factorize(offset, sort=True)
    block.values = scatter(table, path, stage, block.values, len(labels), len(offsets))
    block.labels = [str(label) for label in labels]
    block.stage_names = [_stage_name(period, step, offset) for offset in offsets]
    return block


def _stage_name(period: str, step: pd.Timedelta, offset: int) -> str:
    if period == "year" and step >= 28 * _DAY:
        return calendar.month_abbr[offset + 1]
    if period == "week" and step == _DAY:
        return calendar.day_abbr[offset]
    if period == "day" and step >= pd.Timedelta(minutes=1):
        return (pd.Timestamp(0) + offset * step).strftime("%H:%M")
    return str(offset + 1)


def _windows(table: Table, block: Block, dates: Any, window: int) -> Block:
    count, spare = divmod(len(block.values), window)
    if not count:
        raise ValueError(f"{table.name} has {spare} rows, fewer than a window of {window}.")
    if spare:
        table.notes.append(f"Left out the last {spare} rows of {table.name}: they fill no window.")
    if dates is None and (skips := np.diff(table.cells.index) > 1).any():
        table.notes.append(
            f"{table.name} skips a line after line {table.cells.index[skips.argmax()]}. If that "
            "is a missing value, write NA there, or later windows are shifted."
        )
    order = np.arange(len(block.values)) if dates is None else np.argsort(dates)
    rows = order[: count * window].reshape(count, window)
    block.values = block.values[rows]
    if dates is not None:
        step, gaps = _step(dates), np.diff(dates.to_numpy()[rows], axis=1)
        trading_days = step == _DAY and (dates.day_of_week < 5).all()
        block.values[(gaps > (4 if trading_days else 1.5) * step).any(1)] = np.nan
        block.labels = [str(date).removesuffix(" 00:00:00") for date in dates[rows[:, 0]]]
    return block
