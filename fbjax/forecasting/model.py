"""The forecasting model.

1. Each variable goes to its normal scale.
2. Its expected course is taken off: a mean along the seasons, perhaps after a drifting level.
3. The rest is cut into windows of L known rows and T stages, which have one normal law.
4. That law is conditioned on the last L rows, and steps 2 and 1 are undone.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fbjax.basics.types import Floats
from fbjax.forecasting.conditioning import given
from fbjax.forecasting.courses import Course, Level, Steady, Walk, without_gaps
from fbjax.forecasting.dependence import joined, window_covariance
from fbjax.forecasting.margins import Logarithm, Margin, Plain, Scores, margin_for, natural_bounds
from fbjax.forecasting.seasons import Season

LEAST_WINDOWS = 8
_OWN_WINDOWS = 24  # repeats of a season, from which on each point of it has its own windows
_OWN_RANKS = 7  # and its own distribution
_MOST_KNOWN = 96
_FURTHEST = 6.0  # deviations, by which a known row counts as off its course
_MOST_WINDOWS = 5000
_LEAST_OBSERVED = 0.75  # the share of a window


class Design(NamedTuple):
    """How a series is cut. Every window ends its known rows at the same phase of `stride`."""

    stages: int
    known: int
    stride: int
    phases: int  # how many points of the season have a distribution of their own
    seasons: list[Season]  # for each variable

    def of_variable(self, d: int) -> "Design":
        return self._replace(seasons=self.seasons[d : d + 1])

    def origins(self, values: Floats, end: int) -> np.ndarray:
        """The first stage of each usable window, for a forecast that starts at the row `end`."""
        rows = np.arange(self.known, len(values) - self.stages + 1)
        rows = rows[(end - rows) % self.stride == 0]
        seen = np.insert(np.isfinite(values).cumsum(0), 0, 0, axis=0)
        observed = (seen[rows + self.stages] - seen[rows - self.known]).min(1)
        return rows[observed >= _LEAST_OBSERVED * (self.known + self.stages)]


def design_for(rows: int, stages: int, seasons: list[Season]) -> Design:
    cycles = (own.cycles for own in seasons)
    season = int(min((own[0] for own in cycles if own and own[0] % 1 == 0), default=1))
    repeats = (rows - stages) / season
    stride = season if repeats > _OWN_WINDOWS else 1
    known = min(max(season, 3), _MOST_KNOWN, season + 3 if stride > 1 else max(1, rows // 30))
    return Design(stages, known, stride, season if rows >= _OWN_RANKS * season else 1, seasons)


class Outlook(NamedTuple):
    """The normal law of the next scores, from each of n origins, and the way back to values."""

    mean: Floats  # (n, T, D)
    cov: Floats  # (n, T, D, T, D)
    margins: list[Margin]
    phases: np.ndarray  # (n, T, D)

    @property
    def deviation(self) -> Floats:
        return np.einsum("ntdtd->ntd", self.cov).clip(0) ** 0.5

    def of_variable(self, d: int) -> "Outlook":
        one = slice(d, d + 1)
        return Outlook(
            self.mean[..., one],
            self.cov[:, :, one, :, one],
            self.margins[one],
            self.phases[..., one],
        )

    def quantiles(self, normal: Floats) -> Floats:
        """(K, n, T, D), at the levels of these K standard normal values."""
        scores = (self.mean + normal[:, None, None, None] * self.deviation).transpose(3, 0, 1, 2)
        parts = zip(self.margins, scores, self.phases.transpose(2, 0, 1), strict=True)
        return np.stack([margin.values(own, phases) for margin, own, phases in parts], axis=-1)


class Variable:
    """One variable's model, fitted to the first `seen` of its values."""

    def __init__(
        self, values: Floats, seen: int, model: str, season: Season, phases: int, jump: int = 0
    ) -> None:
        """A level may have jumped at the row `jump`."""
        self.model, self.season, self.phases = model, season, season.time % phases
        past, positive, bounds = values[:seen], bool(np.nanmin(values) > 0), natural_bounds(values)
        self.margin = margin_for(model, past, self.phases[:seen], positive)
        if model in ("changes", "level"):
            self.margin = Plain(*bounds)
        scores = self.scores(past)
        self.course: Course
        if model in ("returns", "changes"):
            self.course = Walk(scores.typical, season)
        elif model != "level":
            self.course = Steady(scores.typical, season, ranked=model == "copula")
        else:
            self.course = Level(past, season, jump)
            if positive and bounds == (0, np.inf):
                in_logs = Level(np.log(past), season, jump)
                jacobian = 2 * np.log(without_gaps(past)).sum()
                if in_logs.criterion + jacobian < self.course.criterion:
                    self.margin, self.course = Logarithm(), in_logs
                    scores = self.scores(past)
        self.past_scores = scores.typical
        self.past_residuals = self.course.residuals(scores).typical

    def scores(self, values: Floats) -> Scores:
        return self.margin.scores(values, self.phases[: len(values)])


class Fit:
    """The variables' models together. Later rows only condition them."""

    def __init__(self, variables: list[Variable], design: Design) -> None:
        self.variables, self.design = variables, design
        # A level that has just jumped was fitted to more rows than the others.
        self._seen = seen = min(len(own.past_scores) for own in variables)
        self._residuals = np.stack([own.past_residuals[:seen] for own in variables], axis=1)
        self._covariances: dict[int, Floats] = {}  # by the phase at which the known rows end

    @classmethod
    def of(cls, values: Floats, seen: int, models: list[str], design: Design) -> "Fit":
        parts = zip(values.T, models, design.seasons, strict=True)
        return cls(
            [Variable(x, seen, model, own, design.phases) for x, model, own in parts], design
        )

    def origins(self, end: int) -> np.ndarray:
        """Those of the windows for a forecast that starts at the row `end`."""
        seen = np.stack([own.past_scores[: self._seen] for own in self.variables], axis=1)
        return self.design.origins(seen, end)[-_MOST_WINDOWS:]

    def outlook(self, values: Floats, origins: np.ndarray) -> Outlook:
        """From each origin on, with only the rows before it known. They must share their phase."""
        design, count = self.design, len(origins)
        before, after = np.split(self._rows(origins), [design.known], axis=1)
        scores = [own.scores(x) for own, x in zip(self.variables, values.T, strict=True)]
        pairs = list(zip((own.course for own in self.variables), scores, strict=True))
        residuals = np.stack([course.residuals(x) for course, x in pairs], axis=-1)
        if (phase := origins[-1] % design.stride) not in self._covariances:
            self._covariances[phase] = self._window_covariance(origins[-1])
        lowest, highest = residuals[1:, before].reshape(2, count, -1)
        # The windows cannot tell what follows a row that is unlike any of theirs.
        reach = _FURTHEST * self._covariances[phase].diagonal()[: lowest.shape[1]].clip(0) ** 0.5
        shift, cov = given(self._covariances[phase], *_within(lowest, highest, reach))

        # The carry of all variables, with the coordinates in stage-major order.
        order = np.arange(shift.shape[1]).reshape(-1, design.stages).T.ravel()
        carry = block_diag(*(course.carry(design.stages) for course, _ in pairs))[order][:, order]
        mean = np.stack([course.expected(x.typical, after) for course, x in pairs], axis=-1)
        mean += (shift @ carry.T).reshape(mean.shape)
        cov = (carry @ cov @ carry.T).reshape(*mean.shape, *mean.shape[1:])
        phases = np.stack([own.phases[after] for own in self.variables], axis=-1)
        return Outlook(mean, cov, [own.margin for own in self.variables], phases)

    def _rows(self, origins: np.ndarray) -> np.ndarray:
        return origins[:, None] + np.arange(-self.design.known, self.design.stages)

    def _window_covariance(self, end: int) -> Floats:
        origins, filled = self.origins(end), np.apply_along_axis(without_gaps, 0, self._residuals)
        rows, weights, covs = self._rows(origins), np.full(len(origins), 1 / len(origins)), []
        for own, residuals in zip(self.variables, filled.T, strict=True):
            # Across a change of the clocks, a variable in UTC has this phase in other rows.
            behind = own.season.time[end] - end - (own.season.time[origins] - origins)
            own_rows = (rows + behind[:, None] * (self.design.stride > 1)).clip(0, len(filled) - 1)
            ranks = without_gaps(own.past_scores)[own_rows, None] if own.model == "copula" else None
            covs.append(window_covariance(residuals[own_rows, None], weights, ranks))
        # The numbers in each variable's course have errors, which add to a forecast's.
        fitted = np.array([own.course.fitted for own in self.variables])
        count, length, windows = np.isfinite(self._residuals).sum(0), rows.shape[1], filled[rows]
        widening = np.tile(np.sqrt((count + fitted - 1) / (count - fitted + 1).clip(1)), length)
        # The overall mean is uncertain too. That adds up over the stages, where it is a drift.
        doubt = np.kron(
            np.ones((length, length)), np.diag(2 * windows.mean(1).var(0) * length / count)
        )
        return joined(windows, covs) * np.outer(widening, widening) + doubt


def _within(lowest: Floats, highest: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Ranges of residuals. One that lies wholly beyond the reach becomes its end."""
    above, below = lowest > reach, highest < -reach
    lowest, highest = (
        np.where(above, reach, np.where(below, -reach, x)) for x in (lowest, highest)
    )
    return lowest, highest
