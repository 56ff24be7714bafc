"""The forecasting model.

1. Each variable goes to its normal scale.
2. Its trend is taken off: a mean along the seasons, perhaps after a drifting level.
3. The rest is cut into windows of L known rows and T stages, which have one normal law.
4. That law is conditioned on the last L rows, and steps 2 and 1 are undone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fbjax.basics.types import Floats
from fbjax.forecasting.dependence import conditional_law, joint_covariance, window_covariance
from fbjax.forecasting.margins import Logarithm, Margin, Scores, margin_for, natural_bounds
from fbjax.forecasting.seasons import Season
from fbjax.forecasting.trends import HoltLevel, RandomWalk, SeasonalMean, Trend, without_gaps

MIN_WINDOWS = 8
_REPEATS_FOR_WINDOWS = 24  # of a season, above which each phase has its own windows
_REPEATS_FOR_RANKS = 7  # and its own distribution
_MOST_KNOWN = 96
REACH = 6.0  # deviations, as far as a tree's samples go, and as a known row's residual counts
_MOST_WINDOWS = 5000
_LEAST_OBSERVED = 0.75  # the share of a window


class Windows(NamedTuple):
    """How a series is cut. Every window ends its known rows at the same phase of `stride`."""

    stages: int
    known: int
    stride: int
    phases: int  # how many points of the season have a distribution of their own
    seasons: list[Season]  # for each variable

    def of_variable(self, d: int) -> "Windows":
        return self._replace(seasons=self.seasons[d : d + 1])

    def rows(self, origins: np.ndarray) -> np.ndarray:
        return origins[:, None] + np.arange(-self.known, self.stages)

    def origins(self, values: Floats, end: int) -> np.ndarray:
        """The first stage of each usable window, for a forecast that starts at the row `end`."""
        rows = np.arange(self.known, len(values) - self.stages + 1)
        rows = rows[(end - rows) % self.stride == 0]
        seen = np.insert(np.isfinite(values).cumsum(0), 0, 0, axis=0)
        observed = (seen[rows + self.stages] - seen[rows - self.known]).min(1)
        return rows[observed >= _LEAST_OBSERVED * (self.known + self.stages)]


def choose_windows(rows: int, stages: int, seasons: list[Season]) -> Windows:
    cycles = (own.cycles for own in seasons)
    season = int(min((own[0] for own in cycles if own and own[0] % 1 == 0), default=1))
    repeats = (rows - stages) / season
    stride = season if repeats > _REPEATS_FOR_WINDOWS else 1
    known = min(max(season, 3), _MOST_KNOWN, season + 3 if stride > 1 else max(1, rows // 30))
    phases = season if rows >= _REPEATS_FOR_RANKS * season else 1
    return Windows(stages, known, stride, phases, seasons)


class PredictiveLaw(NamedTuple):
    """The normal law of the next scores, from each of n origins, and the way back to values."""

    mean: Floats  # (n, T, D)
    cov: Floats  # (n, T, D, T, D)
    margins: list[Margin]
    phases: np.ndarray  # (n, T, D)

    def scores(self, normal: Floats) -> Floats:
        """The scores (K, n, T, D) at the levels of K standard normal values."""
        deviation = np.einsum("ntdtd->ntd", self.cov).clip(0) ** 0.5
        return self.mean + normal[:, None, None, None] * deviation

    def quantiles(self, normal: Floats) -> Floats:
        """The values (K, n, T, D) of those scores."""
        scores = self.scores(normal).transpose(3, 0, 1, 2)
        parts = zip(self.margins, scores, self.phases.transpose(2, 0, 1), strict=True)
        return np.stack([margin.values(own, phases) for margin, own, phases in parts], axis=-1)


class VariableModel:
    """One variable's model of its first `seen` values. A level may jump at the row `jump`."""

    def __init__(
        self, values: Floats, seen: int, model: str, season: Season, phases: int, jump: int = 0
    ) -> None:
        self.model, self.season, self.phases = model, season, season.time % phases
        past = values[:seen]
        self.margin = margin_for(model, values, past, self.phases[:seen])
        scores = self.scores(past)
        self.trend: Trend
        if model in ("returns", "changes"):
            self.trend = RandomWalk(scores.typical, season)
        elif model != "level":
            self.trend = SeasonalMean(scores.typical, season, ranked=model == "copula")
        else:
            self.trend = HoltLevel(past, season, jump)
            if np.nanmin(values) > 0 and natural_bounds(values) == (0, np.inf):
                in_logs = HoltLevel(np.log(past), season, jump)
                jacobian = 2 * np.log(without_gaps(past)).sum()
                if in_logs.criterion + jacobian < self.trend.criterion:
                    self.margin, self.trend = Logarithm(), in_logs
                    scores = self.scores(past)
        self.past_scores = scores.typical
        self.past_residuals = self.trend.residuals(scores).typical

    def scores(self, values: Floats) -> Scores:
        return self.margin.scores(values, self.phases[: len(values)])


class JointModel:
    """The variables' models, joined by a covariance of windows. Later rows only condition it."""

    def __init__(self, variables: list[VariableModel], windows: Windows) -> None:
        self.variables, self.windows = variables, windows
        # A level that has just jumped was fitted to more rows than the others.
        self._seen = seen = min(len(own.past_scores) for own in variables)
        self._residuals = np.stack([own.past_residuals[:seen] for own in variables], axis=1)
        self._covariances: dict[int, Floats] = {}  # by the phase at which the known rows end

    @classmethod
    def of(cls, values: Floats, seen: int, models: list[str], windows: Windows) -> "JointModel":
        parts = zip(values.T, models, windows.seasons, strict=True)
        variables = [VariableModel(x, seen, model, own, windows.phases) for x, model, own in parts]
        return cls(variables, windows)

    def origins(self, end: int) -> np.ndarray:
        """The first stage of each window that is fitted for a forecast from the row `end`."""
        seen = np.stack([own.past_scores[: self._seen] for own in self.variables], axis=1)
        return self.windows.origins(seen, end)[-_MOST_WINDOWS:]

    def predict(
        self, values: Floats, origins: np.ndarray, ignored: Sequence[int] = ()
    ) -> PredictiveLaw:
        """The law from each origin on, given the rows before. The origins must share a phase.

        `ignored` says for each variable how many of its last residuals count as unknown.
        """
        windows, count = self.windows, len(origins)
        before, after = np.split(windows.rows(origins), [windows.known], axis=1)
        scores = [own.scores(x) for own, x in zip(self.variables, values.T, strict=True)]
        pairs = list(zip((own.trend for own in self.variables), scores, strict=True))
        residuals = np.stack([trend.residuals(x) for trend, x in pairs], axis=-1)
        for d, last in enumerate(ignored):
            residuals[:, len(values) - last :, d] = np.nan
        if (phase := origins[-1] % windows.stride) not in self._covariances:
            self._covariances[phase] = self._window_covariance(origins[-1])
        cov, ends = self._covariances[phase], residuals[1:, before].reshape(2, count, -1)
        # The windows cannot tell what follows a row that is unlike any of theirs.
        reach = REACH * cov.diagonal()[: ends.shape[2]].clip(0) ** 0.5
        ends = np.where(ends[0] > reach, reach, np.where(ends[1] < -reach, -reach, ends))
        shift, cov = conditional_law(cov, *ends)

        # The impulse response of all variables, with the coordinates in stage-major order.
        order = np.arange(shift.shape[1]).reshape(-1, windows.stages).T.ravel()
        responses = (trend.impulse_response(windows.stages) for trend, _ in pairs)
        response = block_diag(*responses)[np.ix_(order, order)]
        mean = np.stack([trend.expected(x.typical, after) for trend, x in pairs], axis=-1)
        mean += (shift @ response.T).reshape(mean.shape)
        cov = (response @ cov @ response.T).reshape(*mean.shape, *mean.shape[1:])
        phases = np.stack([own.phases[after] for own in self.variables], axis=-1)
        return PredictiveLaw(mean, cov, [own.margin for own in self.variables], phases)

    def _window_covariance(self, end: int) -> Floats:
        origins, filled = self.origins(end), np.apply_along_axis(without_gaps, 0, self._residuals)
        rows, covs = self.windows.rows(origins), []
        for own, residuals in zip(self.variables, filled.T, strict=True):
            # Across a change of the clocks, a variable in UTC has this phase in other rows.
            behind = own.season.time[end] - end - (own.season.time[origins] - origins)
            own_rows = (rows + behind[:, None] * (self.windows.stride > 1)).clip(0, len(filled) - 1)
            ranks = without_gaps(own.past_scores)[own_rows, None] if own.model == "copula" else None
            covs.append(window_covariance(residuals[own_rows, None], ranks))
        # The errors of each trend's parameters add to a forecast's.
        parameters = np.array([own.trend.parameters for own in self.variables])
        count, length, samples = np.isfinite(self._residuals).sum(0), rows.shape[1], filled[rows]
        inflation = np.tile((count + parameters - 1) / (count - parameters + 1).clip(1), length)
        # The overall mean is uncertain too. That adds up over the stages, where it is a drift.
        mean_variance = np.diag(2 * samples.mean(1).var(0) * length / count)
        cov = joint_covariance(samples, covs) * np.outer(inflation**0.5, inflation**0.5)
        return cov + np.kron(np.ones((length, length)), mean_variance)
