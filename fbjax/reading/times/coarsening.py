"""`every=`: coarser stages, each the mean or the sum of several."""

import numpy as np
import pandas as pd

from fbjax.basics.types import Floats
from fbjax.reading.options import FREQUENCIES, Layout
from fbjax.reading.times.timeline import (
    LONGEST_CLOSURE,
    Timeline,
    are_trading_days,
    on_clock_change,
)
from fbjax.reading.titles import some


def coarser_stages(name: str, values: Floats, layout: Layout, notes: list[str]) -> Floats:
    """Join a fixed number of stages of paths (n, T, D)."""
    size, (count, stages, dim) = int(layout.every or 1), values.shape
    if stages < size:
        raise ValueError(f"{name} has {stages} stages, fewer than --every {size}.")
    if spare := stages % size:
        notes.append(f"Left out the last {spare} stages of {name}: an incomplete period.")
    groups = values[:, : stages - spare].reshape(count, -1, size, dim)
    return groups.sum(2) if layout.aggregate == "sum" else groups.mean(2)


def coarser_rows(
    name: str, values: Floats, dates: pd.DatetimeIndex, layout: Layout, notes: list[str]
) -> tuple[Floats, pd.DatetimeIndex]:
    """Join a series' rows by a calendar unit. An incomplete one is NaN, or dropped at the ends."""
    unit, frequency, timeline = layout.every, FREQUENCIES[str(layout.every)], Timeline(name, dates)
    periods = pd.period_range(dates.min(), dates.max(), freq=frequency)
    if 0.9 * timeline.step > periods[0].end_time - periods[0].start_time + timeline.step / 10:
        raise ValueError(f"{name} has less than one row a {unit}. Give --every a longer unit.")
    if unit == "hour":  # a day may have 25 hours, but an hour that the clocks repeat is still one
        values, dates = without_repeats(values, dates)
    frame, aggregate = pd.DataFrame(values, dates), layout.aggregate or "mean"
    times = timeline.between(periods[0].start_time, periods[-1].end_time.floor("us"))
    times = times[~_need_no_value(times, frame)].to_period(frequency)
    by_period = frame.groupby(dates.to_period(frequency))
    expected = times.value_counts().reindex(periods, fill_value=0).to_numpy()[:, None]
    whole = by_period.count().reindex(periods, fill_value=0).to_numpy() >= expected
    coarse = np.where(whole, by_period.agg(aggregate).reindex(periods), np.nan)
    if not whole.all():
        notes.append(f"Left out {some(periods[~whole.all(1)])} of {name}: an incomplete {unit}.")
    kept = np.flatnonzero(whole.any(1) & (expected[:, 0] > 0))
    if len(kept) < 2:
        raise ValueError(f"{name} has fewer than two whole {unit}s. Give --every a shorter unit.")
    inside = (expected[:, 0] > 0) & (periods >= periods[kept[0]]) & (periods <= periods[kept[-1]])
    notes.append(f"Each stage of {name} is one {unit}'s {aggregate} (--aggregate).")
    return coarse[inside], periods[inside].start_time


def without_repeats(values: Floats, dates: pd.DatetimeIndex) -> tuple[Floats, pd.DatetimeIndex]:
    """Sort the rows by time. Those of a repeated time become their mean."""
    means = pd.DataFrame(values, dates).groupby(level=0).mean()
    return means.to_numpy(copy=True), means.index


def _need_no_value(times: pd.DatetimeIndex, frame: pd.DataFrame) -> np.ndarray:
    """Mark the hour that the clocks skip, and an exchange's holidays."""
    dates = frame.index
    if not are_trading_days(dates):
        days_of_change = dates[on_clock_change(dates)].normalize()
        return ~times.isin(dates) & times.normalize().isin(days_of_change)
    open_days = dates[frame.notna().any(axis=1)].normalize().sort_values()
    after = open_days.searchsorted(times).clip(max=len(open_days) - 1)
    between = (times > open_days[0]) & (times.normalize() < open_days[-1])
    brief = between & (open_days[after] - open_days[after - 1] <= LONGEST_CLOSURE)
    return ~times.normalize().isin(open_days) & (brief | times.is_year_start)
