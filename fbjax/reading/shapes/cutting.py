"""Paths cut from one series."""

import calendar

import numpy as np
import pandas as pd

from fbjax.reading.options import FREQUENCIES, Layout
from fbjax.reading.series import Series
from fbjax.reading.shapes.layouts import MAX_VALUES, Block, Places, scatter
from fbjax.reading.times.dates import DAY, usual_step
from fbjax.reading.times.timeline import LONGEST_CLOSURE, are_trading_days, on_clock_change
from fbjax.reading.titles import some

_SHORTEST_DAYS = {"year": 365, "quarter": 90, "month": 28, "week": 7, "day": 1}


def cut_series(series: Series, layout: Layout) -> Block:
    block = Block(series.name, series.values, notes=series.notes)
    block.variable_names, block.label_column = series.variable_names, series.date_column
    dates, window = series.dates, layout.window or 1
    if dates is not None and (changing := on_clock_change(dates)).any():
        days = some(dates[changing].normalize().unique().strftime("%Y-%m-%d"))
        block.notes.append(
            f"Left out {days} of {block.name}: the clocks change, so the day is not 24 hours long."
        )
        dates = _keep_rows(block, dates, ~changing)
    if not layout.period:
        return _windows(block, dates, window, layout.step or window)
    if dates is None:
        raise ValueError(
            f"{block.name}: --period needs dates. Name their column with --label, or use --window."
        )
    return _periods(block, dates, layout.period)


def _keep_rows(block: Block, dates: pd.Index, kept: np.ndarray) -> pd.Index:
    block.values = block.values[kept]
    return dates[kept]


def _periods(block: Block, dates: pd.DatetimeIndex, period: str) -> Block:
    step, length = usual_step(dates), _SHORTEST_DAYS[period] * DAY
    if step >= length:
        raise ValueError(f"{block.name} has about one date a {period} or fewer. Use --window.")
    trading = length > 7 * DAY and are_trading_days(dates)
    if trading and (closed := np.isnan(block.values).all(1)).any() and not closed.all():
        block.notes.append(f"Left out {closed.sum():,} empty rows of {block.name}, as holidays.")
        dates = _keep_rows(block, dates, ~closed)
    periods = dates.to_period(FREQUENCIES[period])
    if step >= 28 * DAY:
        offset, stages = np.asarray(dates.month - periods.start_time.month), 12
    elif trading:
        offset, stages = _trading_offsets(block, dates, periods)
    else:
        offset, stages = np.asarray((dates - periods.start_time) // step), length // step
    # Periods differ in length, and every path needs the same stages.
    if (beyond := offset >= stages).any():
        block.notes.append(
            f"Left out {beyond.sum():,} rows of {block.name} past the shortest {period}'s end."
        )
        dates, periods, offset = (
            _keep_rows(block, dates, ~beyond),
            periods[~beyond],
            offset[~beyond],
        )
    path, labels = pd.factorize(periods, sort=True)
    stage, offsets = pd.factorize(offset, sort=True)
    if (again := pd.Series(path * len(offsets) + stage).duplicated()).any():
        raise ValueError(
            f"{block.name}: {dates[again.idxmax()]} falls into the same stage as an earlier row, "
            "so the rows are not evenly spaced. Remove that row, or join rows with --every."
        )
    block.values = scatter(block.name, path, stage, block.values, len(labels), len(offsets))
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
        & ~(days.diff().groupby(pd.Series(periods)).max() > LONGEST_CLOSURE + DAY)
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


def _windows(block: Block, dates: pd.DatetimeIndex | None, window: int, stride: int) -> Block:
    if dates is not None:
        block.values, dates = _sorted_rows(block.values, dates)
    if (length := len(block.values)) < window:
        raise ValueError(f"{block.name} has {length} rows, fewer than a --window of {window}.")
    starts = np.arange(0, length - window + 1, stride)
    if len(starts) * window * block.values.shape[1] > MAX_VALUES:
        raise ValueError(f"{block.name} would give {len(starts):,} windows. Use a larger --step.")
    if spare := length - starts[-1] - window:
        block.notes.append(f"Left out the last {spare} rows of {block.name}: they fill no window.")
    if stride < window:
        block.notes.append("The windows overlap, so standard errors come out too small.")
    rows = starts[:, None] + np.arange(window)
    block.values = block.values[rows]
    if dates is not None:
        longest = LONGEST_CLOSURE if are_trading_days(dates) else 1.5 * usual_step(dates)
        block.values[(np.diff(dates.to_numpy()[rows], axis=1) > longest).any(1)] = np.nan
        block.labels = [str(date).removesuffix(" 00:00:00") for date in dates[starts]]
    return block


def _sorted_rows(
    values: np.ndarray, dates: pd.DatetimeIndex
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Sort the rows. A series round the clock also gets its missing rows, so no day shifts."""
    step, elapsed = usual_step(dates), dates - dates.min()
    slots = np.asarray(elapsed // step)
    every_hour = len(dates.hour.unique()) >= min(24, DAY / step)
    on_a_grid = (elapsed == slots * step).all() and slots.max() < 10 * len(slots)
    if step < DAY and every_hour and on_a_grid:
        regular = np.full((slots.max() + 1, values.shape[1]), np.nan)
        regular[slots] = values
        return regular, pd.date_range(dates.min(), periods=len(regular), freq=step)
    order = np.argsort(dates)
    return values[order], dates[order]
