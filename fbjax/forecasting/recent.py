"""Whether a variable's last rows are plausible under its model.

The model is fitted without them, and forecasts every row from the few before it. The last rows'
errors are implausible if they add up to more than chance allows, and than the series has shown.
"""

import numpy as np

from fbjax.basics.types import Floats
from fbjax.forecasting.courses import fences
from fbjax.forecasting.model import LEAST_WINDOWS, Design, Fit, Variable

_MOST_ROWS = 60
_OWN_RANKS = 40  # repeats of a season; with fewer, ordinary rows would often set a record
_HISTORY = 5000  # rows
_CHANCE = 3.6  # deviations
_WILD = 5.0  # deviations; in a run, one row counts for no more
_SHOWN = 0.998  # the quantile of earlier runs


class OneStep:
    """Forecasts of one row, by a model of the first `seen` rows of one variable (N, 1)."""

    def __init__(
        self, values: Floats, seen: int, model: str, design: Design, jump: int = 0
    ) -> None:
        phases = design.phases if seen >= _OWN_RANKS * design.phases else 1
        self._design = Design(1, min(design.known, 3), 1, phases, design.seasons)
        variable = Variable(values[:, 0], seen, model, design.seasons[0], phases, jump)
        self._fit, self.fitted = Fit([variable], self._design), variable.course.fitted

    def errors(self, values: Floats, count: int) -> tuple[Floats, Floats]:
        """Of the last `count` rows, and the forecasts' deviations. A missing row has none."""
        rows = np.arange(max(len(values) - count, self._design.known), len(values))
        low, median, high = self._fit.outlook(values, rows).quantiles(np.arange(-1.0, 2))[..., 0, 0]
        return np.nan_to_num(values[rows, 0] - median), np.nan_to_num(high - low) / 2


class Check:
    """For one variable (N, 1). It also serves after the series has grown."""

    def __init__(self, values: Floats, model: str, design: Design) -> None:
        longest = max((x for x in design.seasons[0].cycles if x % 1 == 0), default=1)
        self._rows = int(min(_MOST_ROWS, len(values) // 3, len(values) - 2 * longest))
        earlier = values[: len(values) - self._rows]
        if (
            self._rows < 1
            or len(design._replace(stages=1, stride=1).origins(earlier, 0)) < LEAST_WINDOWS
        ):
            self._rows = 0
            return
        self._forecasts = OneStep(values, len(earlier), model, design)
        errors, deviations = self._forecasts.errors(earlier, _HISTORY)
        self._least_deviation = abs(errors).mean() / 2 + 1e-9 * np.nanstd(values)
        scores = errors / deviations.clip(self._least_deviation)
        tame = scores.clip(-_WILD, _WILD)
        # A fit's own errors are too small, the more so as it has more numbers.
        count, numbers = len(scores), 2 * self._forecasts.fitted + 3
        self._centre = tame.mean()
        self._unit = max(tame.std(), 0.5) * ((count + numbers) / max(count - numbers, 2)) ** 0.5
        scores, lengths = (
            (scores - self._centre) / self._unit,
            np.arange(1, min(self._rows, count) + 1),
        )
        shown = [np.quantile(_runs(scores, int(length)), _SHOWN) for length in lengths]
        self._limits = np.maximum(shown, _CHANCE * np.sqrt(1 + lengths / count))
        self._limits[0] = np.inf  # one row is judged apart, since it is not clipped
        self._wildest = max(1.5 * np.quantile(abs(scores), _SHOWN), _WILD)
        self._fences = fences(earlier[:, 0])

    def implausible_rows(self, values: Floats) -> int:
        """How many of the last rows are so; mostly 0."""
        if not self._rows:
            return 0
        errors, deviations = self._forecasts.errors(values, len(self._limits))
        scores = (errors / deviations.clip(self._least_deviation) - self._centre) / self._unit
        runs = np.array([_runs(scores, length)[-1] for length in range(1, len(scores) + 1)])
        count = int((runs / self._limits).argmax()) + 1
        if runs[count - 1] > self._limits[count - 1]:
            only_the_last = (
                abs(scores[-1]) > _WILD and _runs(scores[-count:-1], count - 1)[0] < _CHANCE - 1
            )
            return 1 if only_the_last else count
        # A wild row matters while it is among the last few, or while the series stays far off.
        outside = (values[-3:, 0] < self._fences[0]) | (values[-3:, 0] > self._fences[1])
        wild = abs(scores[0 if outside.all() else -3 :]) > self._wildest
        return int(len(wild) - wild.argmax()) if wild.any() else 0

    def is_beaten(self, values: Floats, count: int, design: Design) -> bool:
        """Whether a level that jumps to the last `count` rows follows them clearly better."""
        if count < 3:
            return False
        both = (self._forecasts, OneStep(values, len(values), "level", design, len(values) - count))
        ours, theirs = (abs(forecasts.errors(values, count - 2)[0]).sum() for forecasts in both)
        return bool(theirs < 0.8 * ours)


def _runs(scores: Floats, length: int) -> Floats:
    """The size of each sum of so many consecutive errors, in its deviations."""
    return abs(np.convolve(scores.clip(-_WILD, _WILD), np.ones(length), "valid")) / length**0.5
