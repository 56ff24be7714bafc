"""The trends that a model can take off one variable's scores, each with its seasons.

A trend is fitted to the first rows, with `parameters` numbers. From an origin on, the scores are

    expected + impulse_response @ (the coming residuals).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fbjax.basics.types import Floats
from fbjax.forecasting.margins import Scores
from fbjax.forecasting.seasons import Season, seasonal_mean

_GAINS = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1)  # of the level
_SLOPE_SHARES = (0, 0.02, 0.15)  # the slope's gain, as a share of the level's
_CANDIDATES: list[tuple[float, float | None]] = [(gain, None) for gain in _GAINS]  # with no slope
_CANDIDATES += dict.fromkeys((gain, gain * share) for gain in _GAINS for share in _SLOPE_SHARES)


def fences(values: Floats) -> tuple[float, float]:
    """The limits beyond which a value is an outlier: for a normal, 4.7 deviations from its mean."""
    known = np.sort(values[np.isfinite(values)])
    outer = min(max(1, len(known) // 100), len(known) // 4)
    low, high = known[outer], known[-1 - outer]
    return (1.5 * low - high / 2, 1.5 * high - low / 2) if low < high else (-np.inf, np.inf)


def without_gaps(values: Floats) -> Floats:
    time, known = np.arange(len(values)), np.isfinite(values)
    return np.interp(time, time[known], values[known])


class SeasonalMean:
    """The scores return to a mean along the seasons. Outliers are clipped to the fences."""

    def __init__(self, scores: Floats, season: Season, ranked: bool = False) -> None:
        self.mean, self.parameters = seasonal_mean(scores, season)
        rest = scores - self.mean[: len(scores)]
        self._fences = (-np.inf, np.inf) if ranked else fences(rest)  # no rank is an outlier
        if (outliers := (rest < self._fences[0]) | (rest > self._fences[1])).any():
            self.mean = seasonal_mean(np.where(outliers, np.nan, scores), season)[0]
            self._fences = fences(scores - self.mean[: len(scores)])

    def residuals(self, scores: Scores) -> Scores:
        return Scores(*((x - self.mean[: len(x)]).clip(*self._fences) for x in scores))

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        """The trend at the rows (n, T) of n forecasts, each given the scores before its first."""
        return self.mean[rows]

    def impulse_response(self, stages: int) -> Floats:
        return np.eye(stages)


class RandomWalk:
    """The scores' changes have a seasonal mean, and add up."""

    def __init__(self, scores: Floats, season: Season) -> None:
        self._changes = SeasonalMean(np.diff(scores, prepend=np.nan), season)
        self.parameters = self._changes.parameters

    def residuals(self, scores: Scores) -> Scores:
        return self._changes.residuals(Scores(*np.diff(scores, prepend=np.nan)))

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        return scores[rows[:, :1] - 1] + self._changes.mean[rows].cumsum(1)

    def impulse_response(self, stages: int) -> Floats:
        return np.tri(stages)


class _Smoothing(NamedTuple):
    criterion: float  # Schwarz's
    gain: float
    slope_gain: float
    line: Floats  # the first level and slope, and the size of a jump


class HoltLevel:
    """Holt's exponential smoothing: a level that moves slowly under noise, perhaps with a slope.

    An innovation e moves the level by α e and the slope by β e. Schwarz's criterion picks the gains
    α and β from a grid.
    """

    def __init__(self, scores: Floats, season: Season, jump: int = 0) -> None:
        """`jump` is a row at which the level may have jumped, or 0."""
        time, known = np.arange(len(scores)), np.isfinite(scores)
        before = known & (time < (jump or len(time)))
        regression = np.polynomial.Polynomial.fit(time[before], scores[before], 1)
        line = regression(np.arange(len(season.time)))
        self._season = SeasonalMean(np.where(before, scores - line[time], np.nan), season)
        rest = without_gaps(scores - self._season.mean[time])
        self._widest = np.ptp(fences(np.diff(rest))) / 2
        rest = self._without_spikes(rest)
        # A jump adds a constant, or for data of one sign may scale the season too, as a stop does.
        after = (np.arange(len(line)) >= jump) * float(jump > 0)
        scalable = jump and np.nanmin(scores) >= 0
        shapes = [after * (line[jump] + self._season.mean), after] if scalable else [after]
        fits = [(_fit_start(rest, x[time], *gains), x) for x in shapes for gains in _CANDIDATES]
        penalty = np.log(len(time))  # for adding a constant, so that scaling wins a tie
        best, self._jump = min(fits, key=lambda fit: fit[0].criterion + penalty * (fit[1] is after))
        self.criterion, self._gain, self._slope_gain, self._line = best
        self.parameters = self._season.parameters + np.count_nonzero(self._line[1])
        self._fences = fences(self._innovations(scores)[0])

    def _baseline(self, rows: np.ndarray) -> Floats:
        """The trend as it would be with no innovations."""
        level, slope, jump = self._line
        return self._season.mean[rows] + level + slope * rows + jump * self._jump[rows]

    def _without_spikes(self, values: Floats) -> Floats:
        padded = np.pad(values, 1, "reflect")
        middle = np.median([padded[:-2], values, padded[2:]], axis=0)
        return np.where(abs(values - middle) > self._widest, middle, values)

    def _innovations(self, scores: Floats) -> tuple[Floats, Floats]:
        """The innovations without spikes, and as each row showed them while it was the last."""
        time = np.arange(len(scores))
        rest = without_gaps(scores - self._baseline(time))
        smooth = self._without_spikes(rest)
        innovations = _holt_filter(smooth, self._gain, self._slope_gain)
        return innovations, innovations + rest - smooth

    def residuals(self, scores: Scores) -> Scores:
        fresh = self._innovations(scores.typical)[1].clip(*self._fences)
        return Scores(*[np.where(np.isnan(scores.typical), np.nan, fresh)] * 3)

    def expected(self, scores: Floats, rows: np.ndarray) -> Floats:
        (settled, fresh), last = self._innovations(scores), rows[:, :1] - 1
        # Nobody knows yet whether the last row is a spike, so it counts only up to the fences.
        correction = fresh.clip(*self._fences)[last] - settled[last]
        total = settled.cumsum()[last] + correction
        aged = rows * total - (settled * np.arange(len(scores))).cumsum()[last] - last * correction
        return self._baseline(rows) + self._gain * total + self._slope_gain * aged

    def impulse_response(self, stages: int) -> Floats:
        age = np.subtract.outer(range(stages), range(stages))
        return np.eye(stages) + (age > 0) * (self._gain + self._slope_gain * age)


Trend = SeasonalMean | RandomWalk | HoltLevel


def _holt_filter(values: Floats, gain: float, slope_gain: float) -> Floats:
    """The innovations e from a start at 0: Δ²y_t = e_t + (α + β − 2) e_(t−1) + (1 − α) e_(t−2)."""
    if not gain:
        return values
    changes = np.diff(values, 2, axis=0, prepend=np.zeros((2, *values.shape[1:])))
    bands = np.tile([1.0, gain + slope_gain - 2, 1 - gain], (len(values), 1)).T
    return dtbtrs(bands, changes, uplo="L", diag="U")[0]  # scipy.signal is slow to import


def _fit_start(values: Floats, jump: Floats, gain: float, slope_gain: float | None) -> _Smoothing:
    """Fit the first level, slope and jump by least squares. A slope gain of None means no slope."""
    count, sloped = len(values), slope_gain is not None
    used, size = np.array([True, sloped, jump.any()]), abs(jump).max() or 1
    terms = np.array([np.ones(count), np.arange(count), jump / size])[used]
    filtered = _holt_filter(np.vstack([values - values[0], terms]).T, gain, slope_gain or 0)
    errors, effects, line = filtered[:, 0], filtered[:, 1:], np.zeros(3)
    line[used] = np.linalg.lstsq(effects, errors)[0]
    squares = ((errors - effects @ line[used]) ** 2).mean() + 1e-20 * values.var() + 1e-300
    parameters = bool(gain) + sloped + bool(slope_gain)
    criterion = count * np.log(squares) + parameters * np.log(count)
    line = np.add(line, [values[0], 0, 0]) / [1, 1, size]
    return _Smoothing(criterion, gain, slope_gain or 0, line)
