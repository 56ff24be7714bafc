"""The course that a model expects one variable's scores to take, and its residuals from that.

Each course is fitted to some first rows. From an origin on, the scores are its `expected` ones plus
its `carry` matrix times the coming residuals.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fbjax.basics.types import Floats
from fbjax.forecasting.margins import Scores
from fbjax.forecasting.seasons import Season, seasonal_mean

_GAINS = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1)  # of the level
_SLOPE_SHARES = (0, 0.02, 0.15)  # the slope's gain, as a share of the level's
_CANDIDATES: list[tuple[float, float | None]] = [(gain, None) for gain in _GAINS]  # with no trend
_CANDIDATES += dict.fromkeys((gain, gain * share) for gain in _GAINS for share in _SLOPE_SHARES)


def fences(values: Floats) -> tuple[float, float]:
    """Beyond these a value is wild. For normal values they are 4.7 deviations from the mean."""
    known = np.sort(values[np.isfinite(values)])
    outer = min(max(1, len(known) // 100), len(known) // 4)
    low, high = known[outer], known[-1 - outer]
    return (1.5 * low - high / 2, 1.5 * high - low / 2) if low < high else (-np.inf, np.inf)


def without_gaps(values: Floats) -> Floats:
    time, known = np.arange(len(values)), np.isfinite(values)
    return np.interp(time, time[known], values[known])


class Steady:
    """A mean along the seasons. Wild residuals count as if they were at the fences."""

    def __init__(self, scores: Floats, season: Season, ranked: bool = False) -> None:
        self.mean, self.fitted = seasonal_mean(scores, season)
        rest = scores - self.mean[: len(scores)]
        self._fences = (-np.inf, np.inf) if ranked else fences(rest)  # no rank is wild
        if (wild := (rest < self._fences[0]) | (rest > self._fences[1])).any():
            self.mean = seasonal_mean(np.where(wild, np.nan, scores), season)[0]
            self._fences = fences(scores - self.mean[: len(scores)])

    def residuals(self, scores: Scores) -> Scores:
        return Scores(*((x - self.mean[: len(x)]).clip(*self._fences) for x in scores))

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        """At these rows (n, T), each given the scores before its first."""
        return self.mean[rows]

    def carry(self, stages: int) -> Floats:
        return np.eye(stages)


class Walk:
    """The changes are steady."""

    def __init__(self, scores: Floats, season: Season) -> None:
        self._changes = Steady(np.diff(scores, prepend=np.nan), season)
        self.fitted = self._changes.fitted

    def residuals(self, scores: Scores) -> Scores:
        return self._changes.residuals(Scores(*np.diff(scores, prepend=np.nan)))

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        return scores[rows[:, :1] - 1] + self._changes.mean[rows].cumsum(1)

    def carry(self, stages: int) -> Floats:
        return np.tri(stages)


class _Smoothing(NamedTuple):
    criterion: float  # Schwarz's
    gain: float
    slope_gain: float
    line: Floats  # the first level and slope, and the size of a jump


class Level:
    """A level that moves slowly under noise, with or without a trend: Holt's exponential smoothing.

    Each surprise moves the level by `gain` times its size, and the slope by `slope_gain` times.
    """

    def __init__(self, scores: Floats, season: Season, jump: int = 0) -> None:
        """`jump` is a row at which the level may have jumped, or 0."""
        time, known = np.arange(len(scores)), np.isfinite(scores)
        before = known & (time < (jump or len(time)))
        line = np.polynomial.Polynomial.fit(time[before], scores[before], 1)(
            np.arange(len(season.time))
        )
        self._season = Steady(np.where(before, scores - line[time], np.nan), season)
        rest = without_gaps(scores - self._season.mean[time])
        self._widest = np.ptp(fences(np.diff(rest))) / 2
        rest = self._without_spikes(rest)
        # A jump adds a constant, or for data of one sign may scale the season too, as a stop does.
        after = (np.arange(len(line)) >= jump) * float(jump > 0)
        shapes = (
            [after * (line[jump] + self._season.mean)] if jump and np.nanmin(scores) >= 0 else []
        )
        fits = [
            (_smoothing(rest, x[time], *option), x, x is after)
            for x in (*shapes, after)
            for option in _CANDIDATES
        ]
        best, self._jump, _ = min(
            fits, key=lambda fit: fit[0].criterion + fit[2] * np.log(len(time))
        )
        self.criterion, self._gain, self._slope_gain, self._line = best
        self.fitted = self._season.fitted + np.count_nonzero(self._line[1])
        self._fences = fences(self._surprises(scores)[0])

    def _first_course(self, rows: np.ndarray) -> Floats:
        """That before any surprise."""
        level, slope, jump = self._line
        return self._season.mean[rows] + level + slope * rows + jump * self._jump[rows]

    def _without_spikes(self, values: Floats) -> Floats:
        padded = np.pad(values, 1, "reflect")
        middle = np.median([padded[:-2], values, padded[2:]], axis=0)
        return np.where(abs(values - middle) > self._widest, middle, values)

    def _surprises(self, scores: Floats) -> tuple[Floats, Floats]:
        """With spikes left out; and as each row showed when it was the last, spike or not."""
        time = np.arange(len(scores))
        rest = without_gaps(scores - self._first_course(time))
        calm = self._without_spikes(rest)
        surprises = _filtered(calm, self._gain, self._slope_gain)
        return surprises, surprises + rest - calm

    def residuals(self, scores: Scores) -> Scores:
        fresh = self._surprises(scores.typical)[1].clip(*self._fences)
        return Scores(*[np.where(np.isnan(scores.typical), np.nan, fresh)] * 3)

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        (settled, fresh), last = self._surprises(scores), rows[:, :1] - 1
        # Nobody knows yet whether the last row is a spike, so it counts only up to the fences.
        correction = fresh.clip(*self._fences)[last] - settled[last]
        total = settled.cumsum()[last] + correction
        aged = rows * total - (settled * np.arange(len(scores))).cumsum()[last] - last * correction
        return self._first_course(rows) + self._gain * total + self._slope_gain * aged

    def carry(self, stages: int) -> Floats:
        age = np.subtract.outer(range(stages), range(stages))
        return np.eye(stages) + (age > 0) * (self._gain + self._slope_gain * age)


Course = Steady | Walk | Level


def _filtered(values: Floats, gain: float, slope_gain: float) -> Floats:
    """Holt's surprises e from a start at 0: Δ²y_t = e_t + (α + β − 2) e_(t−1) + (1 − α) e_(t−2)."""
    if not gain:
        return values
    changes = np.diff(values, 2, axis=0, prepend=np.zeros((2, *values.shape[1:])))
    bands = np.tile([1.0, gain + slope_gain - 2, 1 - gain], (len(values), 1)).T
    return dtbtrs(bands, changes, uplo="L", diag="U")[0]  # scipy.signal is slow to import


def _smoothing(values: Floats, jump: Floats, gain: float, slope_gain: float | None) -> _Smoothing:
    """With the start that gives the least squares. A slope gain of None means no trend."""
    count, trend = len(values), slope_gain is not None
    used, size = np.array([True, trend, jump.any()]), abs(jump).max() or 1
    terms = np.array([np.ones(count), np.arange(count), jump / size])[used]
    filtered = _filtered(np.vstack([values - values[0], terms]).T, gain, slope_gain or 0)
    errors, effects, line = filtered[:, 0], filtered[:, 1:], np.zeros(3)
    line[used] = np.linalg.lstsq(effects, errors)[0]
    squares = ((errors - effects @ line[used]) ** 2).mean() + 1e-20 * values.var() + 1e-300
    numbers = bool(gain) + trend + bool(slope_gain)
    criterion = count * np.log(squares) + numbers * np.log(count)
    line = np.add(line, [values[0], 0, 0]) / [1, 1, size]
    return _Smoothing(criterion, gain, slope_gain or 0, line)
