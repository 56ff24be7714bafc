"""The regular times that a series' stamps stand for: its gaps, its future and its cycles."""

import numpy as np
import pandas as pd

from fbjax.reading.dates import DAY, usual_step

_YEAR = 365.2425 * DAY
_MOST_SLOTS = 50  # for each row


class Timeline:
    """Weekdays and times of day that the stamps never use, such as weekends, are no part of it."""

    def __init__(self, name: str, dates: pd.DatetimeIndex) -> None:
        self.name, self.step, self._last = name, usual_step(dates), dates.max()
        span = dates.max() - dates.min()
        if span / self.step > _MOST_SLOTS * len(dates):
            raise ValueError(
                f"{name} has a row every {self.step}, but only {len(dates):,} from {dates.min()} "
                f"to {dates.max()}. Correct the stray dates, or leave them out with --skip."
            )
        self.months = round(12 * (self.step / _YEAR)) if self.step >= 28 * DAY else 0
        self._month_ends = dates.is_month_end.all()
        self._weekdays, self._times = np.arange(7), None
        on_the_clock = not (DAY % self.step or ((dates - self._last) % self.step).to_numpy().any())
        if self.step <= DAY and span >= 14 * DAY:
            self._weekdays = np.unique(dates.day_of_week)
        if self.step < DAY and span >= 3 * DAY and on_the_clock:
            self._times = (dates - dates.normalize()).unique()

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        first, last = ((moment - self._last) // self.step for moment in (start, end))
        if self.months:
            reach = range(first - 2 - abs(first) // 8, last + 2 + abs(last) // 8)
            times = pd.DatetimeIndex(
                [self._last + pd.DateOffset(months=k * self.months) for k in reach]
            )
            times = times + pd.offsets.MonthEnd(0) if self._month_ends else times
        else:
            times = pd.date_range(self._last + first * self.step, end, freq=self.step)
        kept = (times >= start) & (times <= end) & times.day_of_week.isin(self._weekdays)
        if self._times is not None:
            kept &= (times - times.normalize()).isin(self._times)
        return times[kept]

    def following(self, count: int) -> pd.DatetimeIndex:
        """The times after the last stamp."""
        reach = self.step * (count + 1)
        while len(times := self.between(self._last, self._last + reach)) <= count:
            reach *= 2
        return times[1 : count + 1]

    def places(self, dates: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, np.ndarray]:
        """The times that these stamps span, and the nearest one to each."""
        times = self.between(dates.min() - self.step, self._last)
        places = times.get_indexer(dates, method="nearest")
        return times[places.min() :], places - places.min()

    @property
    def cycles(self) -> dict[str, float]:
        """The rows in a day, a week and a year, where those are more than one."""
        if self.months:
            rows = {"year": 12 / self.months}
        elif DAY % self.step:
            rows = {"year": _YEAR / self.step}
        else:
            day = DAY // self.step if self._times is None else len(self._times)
            week = day * len(self._weekdays)
            rows = {"day": day, "week": week, "year": week * (_YEAR / DAY / 7)}
        return {name: count for name, count in rows.items() if count > 1}


def stamp_names(times: pd.DatetimeIndex, step: pd.Timedelta) -> list[str]:
    """With no more digits than the stamps need."""
    if times.microsecond.any() or times.second.any():
        return [str(time) for time in times]
    return times.strftime("%Y-%m-%d" if step >= DAY else "%Y-%m-%d %H:%M").tolist()
