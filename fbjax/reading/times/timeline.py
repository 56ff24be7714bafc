"""The regular times that a series' stamps stand for: its gaps, its future and its cycles."""

from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from fbjax.reading.times.dates import DAY, usual_step

HOUR = pd.Timedelta(hours=1)
LONGEST_CLOSURE = 6 * DAY  # from one trading day to the next, over a holiday weekend
_YEAR = 365.2425 * DAY
_MOST_SLOTS = 50  # for each row
_MONTH_END = 3  # days, which are counted from the end of their month


class Timeline:
    """A grid of local times, without the weekdays and times of day that the stamps never use."""

    def __init__(self, name: str, dates: pd.DatetimeIndex, end: pd.Timestamp | None = None) -> None:
        """`end` is the latest stamp with its time zone, if that is known."""
        self.step, self._last = usual_step(dates), dates.max()
        span = dates.max() - dates.min()
        if span / self.step > _MOST_SLOTS * len(dates):
            raise ValueError(
                f"{name} has a row every {self.step}, but only {len(dates):,} from {dates.min()} "
                f"to {dates.max()}. Correct the stray dates, or leave them out with --skip."
            )
        self._dates, self._end, self._weekdays, self._times = dates, end, np.arange(7), None
        used = np.unique(dates.day_of_week)
        some_weekdays = len(used) < 7 and len(dates) >= 3 * len(used) and _all_multiples(dates, DAY)
        if DAY < self.step < 7 * DAY and some_weekdays:
            self.step = DAY
        if self.step <= DAY and span >= 14 * DAY:
            self._weekdays = used
        on_the_clock = not DAY % self.step and _all_multiples(dates, self.step)
        if self.step < DAY and span >= 3 * DAY and on_the_clock:
            self._times = (dates - dates.normalize()).unique()
        self._offset = _calendar_offset(dates, self.step)
        days = np.unique(dates.day)  # dekads begin on the 1st, the 11th and the 21st
        self._dekads = days if self.step == 10 * DAY and len(days) == 3 < len(dates) / 2 else None
        # A change of the clocks skips or repeats rows only if every hour has some.
        all_day = self._times is None or len(self._times) == DAY / self.step
        self._follows_the_clock = all_day and not HOUR % self.step
        self._zone = end.tz if end is not None and self._follows_the_clock else None

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        first, last = ((moment - self._last) // self.step for moment in (start, end))
        if self._offset:
            reach = range(first - 2 - abs(first) // 4, last + 2 + abs(last) // 4)
            around = (self._offset.rollback(self._last), self._offset.rollforward(self._last))
            anchor = min(around, key=lambda time: abs(time - self._last))
            moments = [anchor + k * self._offset if k else self._last for k in reach]
            times = pd.DatetimeIndex(moments)
        elif self._dekads is not None:
            times = pd.date_range(self._last + first * self.step, end, freq=DAY)
            times = times[times.day.isin(self._dekads)]
        else:
            times = pd.date_range(self._last + first * self.step, end, freq=self.step)
        kept = (times >= start) & (times <= end) & times.day_of_week.isin(self._weekdays)
        if self._times is not None:
            kept &= (times - times.normalize()).isin(self._times)
        return times[kept]

    def following(self, count: int) -> pd.DatetimeIndex:
        """The times after the last stamp, in its time zone if the clocks can change among them."""
        if zone := self._zone:
            in_summer = bool(self._end.dst())  # type: ignore[union-attr]
            last = self._last.tz_localize(zone, ambiguous=in_summer, nonexistent="shift_forward")
            times = pd.date_range(last, periods=count + 1, freq=self.step)[1:]
            if times.day_of_week.isin(self._weekdays).all():
                return times
        reach = self.step * (count + 1)
        while len(times := self.between(self._last, self._last + reach)) <= count:
            reach *= 2
        return times[1 : count + 1]

    def clock_shifts(self, times: pd.DatetimeIndex) -> np.ndarray:
        """By how many rows the local clock is ahead of UTC, up to a constant.

        Without a time zone, the stamps' skipped and repeated hours show it.
        """
        if not self._follows_the_clock:
            return np.zeros(len(times), int)
        if self._zone:
            if times.tz is None:
                late = np.zeros(len(times), bool)
                times = times.tz_localize(self._zone, ambiguous=late, nonexistent="shift_forward")
            return np.asarray((times.tz_localize(None) - times.tz_convert(None)) // self.step)
        changing = self._dates[on_clock_change(self._dates)]
        repeats = pd.Series(changing.duplicated(), changing.normalize()).groupby(level=0).any()
        hours = np.append(0, np.where(repeats, -1, 1).cumsum())
        return hours[(repeats.index + 2 * HOUR).searchsorted(times)] * (HOUR // self.step)

    def days_of_the_month(self, times: pd.DatetimeIndex) -> np.ndarray | None:
        """Each day's rank among its month's days in use. The last few count from the end."""
        if DAY % self.step:
            return None
        days = times.tz_localize(None).to_numpy("M8[D]")
        week = [day in self._weekdays for day in range(7)]
        month = days.astype("M8[M]")
        before = np.busday_count(month.astype("M8[D]"), days, week)
        next_month = (month + np.timedelta64(1, "M")).astype("M8[D]")
        after = np.busday_count(days + np.timedelta64(1, "D"), next_month, week)
        return np.where(after < _MONTH_END, 30 - after, before)

    def places(self, dates: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, np.ndarray]:
        """The times that these stamps span, and the nearest one to each."""
        times = self.between(dates.min() - self.step, self._last)
        places = times.get_indexer(dates, method="nearest")
        return times[places.min() :], places - places.min()

    @property
    def cycles(self) -> dict[str, float]:
        """The rows in a day, a week, a month and a year, where those are fixed and several."""
        if self._offset:
            year = 12 / round(12 * self.step / _YEAR) if self.step >= 20 * DAY else 24
            rows = {"month": year // 12, "year": year}
        elif self._dekads is not None:
            rows = {"month": 3, "year": 36}
        elif DAY % self.step:
            rows = {"year": _YEAR / self.step}
        else:
            day = DAY // self.step if self._times is None else len(self._times)
            week = day * len(self._weekdays)
            rows = {"day": day, "week": week, "year": week * (_YEAR / DAY / 7)}
        return {name: count for name, count in rows.items() if count > 1}


def _all_multiples(dates: pd.DatetimeIndex, step: pd.Timedelta) -> bool:
    return not ((dates - dates.max()) % step).to_numpy().any()


def _calendar_offset(dates: pd.DatetimeIndex, step: pd.Timedelta) -> Any:
    """Pandas' offset for steps of half a month or more. None if they have a fixed length."""
    if step < 12 * DAY:
        return None
    months, weekday = max(round(12 * step / _YEAR), 1), dates.max().weekday()
    if step < 20 * DAY:
        kinds = [offsets.SemiMonthBegin(day_of_month=day) for day in (15, 16)]
        kinds += [offsets.SemiMonthEnd()]
    else:
        ends = (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin)
        kinds = [kind(months) for kind in ends]
        kinds += [offsets.WeekOfMonth(months, week=k, weekday=weekday) for k in range(4)]
        kinds += [offsets.LastWeekOfMonth(months, weekday=weekday)]
    shares = [np.mean([kind.is_on_offset(date) for date in dates[-200:]]) for kind in kinds]
    same_day = dates.day.nunique() == 1
    if _all_multiples(dates, step) and max(shares) < 1 and not same_day:
        return None
    if max(shares) >= 0.8:  # holidays may move a few
        return kinds[np.argmax(shares)]
    return pd.DateOffset(months=months) if step >= 28 * DAY else None


def stamp_names(times: pd.DatetimeIndex, step: pd.Timedelta) -> list[str]:
    """Write times with no more digits than they need. A repeated hour gets its offset from UTC."""
    local = times.tz_localize(None)
    if local.microsecond.any() or local.second.any():
        names = pd.Index([str(time) for time in local])
    else:
        names = local.strftime("%Y-%m-%d %H:%M" if step % DAY else "%Y-%m-%d")
    return names.where(~local.duplicated(keep=False), names + times.strftime("%z")).tolist()


def are_trading_days(dates: pd.DatetimeIndex) -> bool:
    return usual_step(dates) == DAY and bool((dates.day_of_week < 5).all())


def on_clock_change(dates: pd.DatetimeIndex) -> np.ndarray:
    """Mark the rows of days that repeat or skip just one hour, at night in spring or autumn."""
    if len(dates) < 2 or (step := usual_step(dates)) > HOUR:
        return np.zeros(len(dates), bool)
    distinct = dates.unique().sort_values()
    after_gap = distinct[1:][np.diff(distinct) == HOUR + step]
    repeated = dates[dates.duplicated()]
    by_day = pd.Series(repeated.normalize()).value_counts()
    repeated = repeated[repeated.normalize().isin(by_day.index[by_day == HOUR // step])]
    found = repeated.append(after_gap - HOUR)
    likely = ((found.hour <= 3) | (found.hour == 23)) & found.month.isin([3, 4, 9, 10, 11])
    return dates.normalize().isin(found[likely].normalize())
