"""Two tests for a structural break: whether a variable's last rows are plausible under a model.

The model is fitted without them, and forecasts every row from the few before it. Both tests ask
whether the last k standardised errors exceed what chance allows and what earlier rows have shown.
"""

import numpy as np
from scipy.special import stdtrit

from fbjax.basics.types import Floats
from fbjax.forecasting.model import MIN_WINDOWS, JointModel, VariableModel, Windows
from fbjax.forecasting.trends import fences, without_gaps

_MOST_ROWS = 60
_REPEATS_FOR_RANKS = 40  # of a season; with fewer, ordinary rows would often set a record
_HISTORY = 5000  # rows
_CRITICAL = 3.6  # deviations
_OUTLIER = 5.0  # deviations; in a run, one row counts for no more
_EARLIER_LEVEL = 0.998  # the quantile of earlier runs
_SHIFT_LEVEL = 0.01  # of the test for a shift at each row
_LEAST_SHIFT = 1.5  # of the series' deviations; a smaller shift does a forecast little harm


class BreakTest:
    """The test of one variable (N, 1). It also serves after the series has grown."""

    def __init__(self, values: Floats, model: str, windows: Windows) -> None:
        longest = max((x for x in windows.seasons[0].cycles if x % 1 == 0), default=1)
        tested = int(min(_MOST_ROWS, len(values) // 3, len(values) - 2 * longest))
        earlier, self._windows = values[: len(values) - tested], windows
        origins = windows._replace(stages=1, stride=1).origins(earlier, 0)
        self._applies = tested > 0 and len(origins) >= MIN_WINDOWS
        if not self._applies:
            return
        self._model = self._one_step_model(values, len(earlier), model)
        errors, deviations = _errors(self._model, earlier, _HISTORY)
        self._least_deviation = abs(errors).mean() / 2 + 1e-9 * (np.nanstd(values) or 1)
        scores = errors / deviations.clip(self._least_deviation)
        # A fit's own errors are too small, the more so as it has more parameters.
        count, parameters = len(scores), 2 * self._model.variables[0].trend.parameters + 3
        inflation = (count + parameters) / max(count - parameters, 2)
        self._centre, self._unit = 0.0, 1.0
        for _ in range(5):  # of sparse counts, the first round would take every one for an outlier
            clipped = scores.clip(*self._centre + _OUTLIER * self._unit * np.array([-1, 1]))
            self._centre, self._unit = clipped.mean(), max(clipped.std(), 0.5) * inflation**0.5
        scores = (scores - self._centre) / self._unit
        lengths = np.arange(1, min(tested, count) + 1)
        shown = [np.quantile(_runs(scores, int(length)), _EARLIER_LEVEL) for length in lengths]
        self._limits = np.maximum(shown, _CRITICAL * np.sqrt(1 + lengths / count))
        self._limits[0] = np.inf  # one row is judged apart, since it is not clipped
        self._row_limit = max(1.5 * np.quantile(abs(scores), _EARLIER_LEVEL), _OUTLIER)
        self._fences = fences(earlier[:, 0])
        self._earlier, self._inflation = earlier, inflation

    def scores(self, values: Floats, rows: int = 0) -> Floats:
        """The errors of the last rows' one-step forecasts, in their usual deviations."""
        errors, deviations = _errors(self._model, values, rows or len(self._limits))
        return (errors / deviations.clip(self._least_deviation) - self._centre) / self._unit

    def largest_error(self, values: Floats, rows: int) -> float:
        return float(max(_errors(self._model, values, rows)[0], key=abs))

    def implausible_rows(self, values: Floats) -> int:
        """How many of the last rows are implausible. Mostly none is."""
        if not self._applies:
            return 0
        scores = self.scores(values)
        runs = np.array([_runs(scores, length)[-1] for length in range(1, len(scores) + 1)])
        count = int((runs / self._limits).argmax()) + 1
        if runs[count - 1] > self._limits[count - 1]:
            others = _runs(scores[-count:-1], count - 1)[0]
            return 1 if abs(scores[-1]) > _OUTLIER and others < _CRITICAL - 1 else count
        # An outlier matters while it is among the last few rows, or while the series stays far off.
        outside = (values[-3:, 0] < self._fences[0]) | (values[-3:, 0] > self._fences[1])
        outliers = abs(scores[0 if outside.all() else -3 :]) > self._row_limit
        return int(len(outliers) - outliers.argmax()) if outliers.any() else 0

    def suspected_shift(self, values: Floats) -> tuple[int, float]:
        """The rows and deviations of a recent shift that the model lags behind, or (0, 0).

        This is Student's test of a shift's fitted size. It finds weaker breaks than a plain sum.
        """
        if not self._applies:
            return 0, 0.0
        scores = (self.scores(self._earlier, _HISTORY), self.scores(values))
        earlier, last = ((x * self._inflation**0.5).clip(-_OUTLIER, _OUTLIER) for x in scores)
        freedom = max(len(earlier) - 1 - self._model.variables[0].trend.parameters, 1)
        critical, shifts = stdtrit(freedom, 1 - _SHIFT_LEVEL / 2), [(1.0, 0, 0.0)]
        by_age, latest = self._shift_response(), self._last_residual(values)
        for rows in range(2, len(last) + 1):
            response = by_age[:rows]
            squares = max(float(response @ response), 1e-12)
            size = response @ last[-rows:] / squares
            persistence = 1 - response[-1]  # φ, so that the series' variance is 1 / (1 - φ²)
            is_large = size**2 * (1 - persistence**2) >= _LEAST_SHIFT**2
            if is_large and latest * np.sign(size) >= 1:  # and the last row still shows it
                # The earlier errors' mean, which was taken off, is uncertain too.
                error = (squares + response.sum() ** 2 / len(earlier)) ** 0.5 / squares
                shown = float(np.quantile(abs(np.correlate(earlier, response)), 1 - _SHIFT_LEVEL))
                shifts.append((abs(size) / max(critical * error, shown / squares), rows, size))
        return max(shifts)[1:]

    def _last_residual(self, values: Floats) -> float:
        """How far the last known row lies from the trend, in the series' deviations."""
        variable = self._model.variables[0]
        residuals = variable.trend.residuals(variable.scores(values[:, 0])).typical
        return float(without_gaps(residuals)[-1] / (np.nanstd(variable.past_residuals) or np.inf))

    def _shift_response(self) -> Floats:
        """What a unit shift adds to the errors, by its age. A walk soon forgets it."""
        rows, size = len(self._limits), self._least_deviation
        plain = without_gaps(self._earlier[:, 0])[:, None]
        shifted = np.vstack([plain[:-rows], plain[-rows:] + size])
        before, after = (_errors(self._model, x, rows)[0] for x in (plain, shifted))
        return (after - before) / size

    def favours_a_jump(self, values: Floats, count: int) -> bool:
        """Whether a level that jumps to the last `count` rows follows them clearly better."""
        if count < 3 or has_ended(values[:, 0], count):
            return False
        level = self._one_step_model(values, len(values), "level", jump=len(values) - count)
        ours, theirs = (abs(_errors(x, values, count - 2)[0]).sum() for x in (self._model, level))
        return bool(theirs < 0.8 * ours)

    def _one_step_model(self, values: Floats, seen: int, model: str, jump: int = 0) -> JointModel:
        _, known, _, phases, seasons = self._windows
        phases = phases if seen >= _REPEATS_FOR_RANKS * phases else 1
        variable = VariableModel(values[:, 0], seen, model, seasons[0], phases, jump)
        return JointModel([variable], Windows(1, min(known, 3), 1, phases, seasons))


def has_ended(values: Floats, count: int) -> bool:
    """Whether most of the last `count` rows lie far off, but the very last are back."""
    usual, run, latest = map(np.nanmedian, (values[:-count], values[-count:], values[-3:]))
    outside = not np.nanmin(values[:-count]) <= run <= np.nanmax(values[:-count])
    return bool(count > 3 and outside and 3 * abs(latest - usual) < abs(run - usual))


def _errors(model: JointModel, values: Floats, count: int) -> tuple[Floats, Floats]:
    """The one-step errors of the last `count` rows, 0 if missing, and the forecasts' deviations."""
    rows = np.arange(max(len(values) - count, model.windows.known), len(values))
    low, median, high = model.predict(values, rows).quantiles(np.arange(-1.0, 2))[..., 0, 0]
    return np.nan_to_num(values[rows, 0] - median), np.nan_to_num(high - low) / 2


def _runs(scores: Floats, length: int) -> Floats:
    """The size of each sum of so many consecutive errors, in its deviations."""
    sums = np.convolve(scores.clip(-_OUTLIER, _OUTLIER), np.ones(length), "valid")
    return abs(sums) / length**0.5
