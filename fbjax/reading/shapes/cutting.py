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
    if series.dates is not None and (changing := on_clock_change(series.dates)).any():
        days = some(series.dates[changing].normalize().unique().strftime("%Y-%m-%d"))
        series.notes.append(
            f"Left out {days} of {series.name}: the clocks change, so the day is not 24 hours long."
        )
        series = series.rows(~changing)
    block = _periods(series, layout.period) if layout.period else _windows(series, layout)
    block.variable_names, block.label_column = series.variable_names, series.date_column
    return block


def _periods(series: Series, period: str) -> Block:
    name, values, dates = series.name, series.values, series.dates
    if dates is None:
        raise ValueError(
            f"{name}: --period needs dates. Name their column with --label, or use --window."
        )
    step, length = usual_step(dates), _SHORTEST_DAYS[period] * DAY
    if step >= length:
        raise ValueError(f"{name} has about one date a {period} or fewer. Use --window.")
    trading = length > 7 * DAY and are_trading_days(dates)
    if trading and (closed := np.isnan(values).all(1)).any() and not closed.all():
        series.notes.append(f"Left out {closed.sum():,} empty rows of {name}, as holidays.")
        values, dates = values[~closed], dates[~closed]
    periods = dates.to_period(FREQUENCIES[period])
    if step >= 28 * DAY:
        offset, stages = np.asarray(dates.month - periods.start_time.month), 12
    elif trading:
        offset, stages = _trading_offsets(values, dates, periods)
    else:
        offset, stages = np.asarray((dates - periods.start_time) // step), length // step
    # Periods differ in length, and every path needs the same stages.
    if (beyond := offset >= stages).any():
        series.notes.append(
            f"Left out {beyond.sum():,} rows of {name} past the shortest {period}'s end."
        )
        values, dates, periods, offset = (x[~beyond] for x in (values, dates, periods, offset))
    path, labels = pd.factorize(periods, sort=True)
    stage, offsets = pd.factorize(offset, sort=True)
    if (again := pd.Series(path * len(offsets) + stage).duplicated()).any():
        raise ValueError(
            f"{name}: {dates[again.idxmax()]} falls into the same stage as an earlier row, "
            "so the rows are not evenly spaced. Remove that row, or join rows with --every."
        )
    values = scatter(name, path, stage, values, len(labels), len(offsets))
    stage_names = [_stage_name(period, step, offset) for offset in offsets]
    return Block(name, values, [str(label) for label in labels], stage_names, notes=series.notes)


def _trading_offsets(
    values: np.ndarray, dates: pd.DatetimeIndex, periods: pd.PeriodIndex
) -> tuple[Places, int]:
    """Each day's rank in its period, and the fewest in a whole one. Others become missing."""
    days = pd.Series(dates).sort_values().groupby(pd.Series(periods))
    first, last = days.min(), days.max()
    whole = (
        (first - first.index.start_time < 4 * DAY)
        & (last.index.end_time - last < 5 * DAY)
        & ~(days.diff().groupby(pd.Series(periods)).max() > LONGEST_CLOSURE + DAY)
    )
    values[~periods.isin(whole.index[whole])] = np.nan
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


def _windows(series: Series, layout: Layout) -> Block:
    name, values, dates = series.name, series.values, series.dates
    window = layout.window or 1
    if dates is not None:
        values, dates = _sorted_rows(values, dates)
    if (length := len(values)) < window:
        raise ValueError(f"{name} has {length} rows, fewer than a --window of {window}.")
    starts = np.arange(0, length - window + 1, layout.step or window)
    if len(starts) * window * values.shape[1] > MAX_VALUES:
        raise ValueError(f"{name} would give {len(starts):,} windows. Use a larger --step.")
    if spare := length - starts[-1] - window:
        series.notes.append(f"Left out the last {spare} rows of {name}: they fill no window.")
    if layout.step and layout.step < window:
        series.notes.append("The windows overlap, so standard errors come out too small.")
    rows = starts[:, None] + np.arange(window)
    block = Block(name, values[rows], notes=series.notes)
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
