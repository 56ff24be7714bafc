"""The forecasting model.

1. Each variable goes to its normal scale. The model "returns" takes the changes on that scale.
2. The mean along the seasons is taken off.
3. The rest is cut into windows of L known rows and T stages, which have one normal law.
4. That law is conditioned on the last L rows, and steps 2 and 1 are undone.
"""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.forecasting.conditioning import given
from fbjax.forecasting.dependence import joined, window_covariance
from fbjax.forecasting.margins import Margin, Scores, margin_for
from fbjax.forecasting.seasons import seasonal_mean

LEAST_WINDOWS = 8
_OWN_WINDOWS = 24  # repeats of a season, from which on each point of it has its own windows
_OWN_RANKS = 7  # and its own distribution
_MOST_KNOWN = 96
_MOST_WINDOWS = 5000
_LEAST_OBSERVED = 0.75  # the share of a window


class Design(NamedTuple):
    """How a series is cut. Every window ends its known rows at the same phase of `stride`."""

    stages: int
    known: int
    stride: int
    phases: int  # how many points of the season have a distribution of their own
    cycles: list[list[float]]  # for each variable

    def origins(self, values: Floats, end: int) -> np.ndarray:
        """The first stage of each usable window, for a forecast that starts at the row `end`."""
        rows = np.arange(self.known, len(values) - self.stages + 1)
        rows = rows[(end - rows) % self.stride == 0]
        seen = np.insert(np.isfinite(values).cumsum(0), 0, 0, axis=0)
        observed = (seen[rows + self.stages] - seen[rows - self.known]).min(1)
        return rows[observed >= _LEAST_OBSERVED * (self.known + self.stages)]


def design_for(rows: int, stages: int, cycles: list[list[float]]) -> Design:
    season = int(min((own[0] for own in cycles if own and own[0] % 1 == 0), default=1))
    repeats = (rows - stages) / season
    stride = season if repeats > _OWN_WINDOWS else 1
    known = min(max(season, 3), _MOST_KNOWN, season + 3 if stride > 1 else max(1, rows // 30))
    return Design(stages, known, stride, season if rows >= _OWN_RANKS * season else 1, cycles)


class Outlook(NamedTuple):
    """The normal law of the next scores, from each of n origins, and the way back to values."""

    mean: Floats  # (n, T, D)
    cov: Floats  # (n, T, D, T, D)
    margins: list[Margin]
    phases: np.ndarray  # (n, T)

    @property
    def deviation(self) -> Floats:
        return np.einsum("ntdtd->ntd", self.cov).clip(0) ** 0.5

    def of_variable(self, d: int) -> "Outlook":
        one = slice(d, d + 1)
        return Outlook(
            self.mean[..., one], self.cov[:, :, one, :, one], self.margins[one], self.phases
        )

    def quantiles(self, normal: Floats) -> Floats:
        """(K, n, T, D), at the levels of these K standard normal values."""
        scores = (self.mean + normal[:, None, None, None] * self.deviation).transpose(3, 0, 1, 2)
        pairs = zip(self.margins, scores, strict=True)
        return np.stack([margin.values(own, self.phases) for margin, own in pairs], axis=-1)


class Fit:
    """The `models`, one a variable, fitted to the first `seen` rows of `values` (N, D)."""

    def __init__(self, values: Floats, seen: int, models: list[str], design: Design) -> None:
        self.design, self.changes = design, np.array(models) == "returns"
        phases = np.arange(len(values)) % design.phases
        self.margins = [
            margin_for(model, column[:seen], phases[:seen], np.nanmin(column) > 0)
            for model, column in zip(models, values.T, strict=True)
        ]
        pairs = zip(self.margins, values.T, strict=True)
        scores = np.stack([margin.scores(column, phases) for margin, column in pairs], axis=-1)
        self.levels = scores[0].copy()
        scores[..., self.changes] = np.diff(scores[..., self.changes], axis=1, prepend=np.nan)
        self.scores = Scores(*scores)

        past, rows = self.scores.typical[:seen], len(values) + design.stages
        fits = [seasonal_mean(*own, rows) for own in zip(past.T, design.cycles, strict=True)]
        self.mean, fitted = (np.array(part).T for part in zip(*fits, strict=True))
        origins = design.origins(values[:seen], len(values))[-_MOST_WINDOWS:]
        self.windows = len(origins)
        self.cov = _window_covariance(past, self.mean[:seen], fitted, self._rows(origins), models)

    def _rows(self, origins: np.ndarray) -> np.ndarray:
        return origins[:, None] + np.arange(-self.design.known, self.design.stages)

    def outlook(self, origins: np.ndarray) -> Outlook:
        """From each origin on, with only the rows before it known."""
        before, after = np.split(self._rows(origins), [self.design.known], axis=1)
        ends = (
            (end[before] - self.mean[before]).reshape(len(origins), -1) for end in self.scores[1:]
        )
        shift, cov = given(self.cov, *ends)
        mean = self.mean[after] + shift.reshape(self.mean[after].shape)
        cov = cov.reshape(*mean.shape, *mean.shape[1:])
        if (changes := self.changes).any():
            mean = np.where(changes, self.levels[origins - 1, None] + mean.cumsum(1), mean)
            cov = np.where(changes[:, None, None], cov.cumsum(1), cov)
            cov = np.where(changes, cov.cumsum(3), cov)
        return Outlook(mean, cov, self.margins, after % self.design.phases)


def _window_covariance(
    scores: Floats, mean: Floats, fitted: Floats, rows: np.ndarray, models: list[str]
) -> Floats:
    """`fitted` counts the numbers in each variable's `mean`, whose errors add to a forecast's."""
    windows, weights = _without_gaps(scores - mean)[rows], np.full(len(rows), 1 / len(rows))
    raw = _without_gaps(scores)[rows]
    cov = joined(
        windows,
        [
            window_covariance(
                windows[..., [d]], weights, raw[..., [d]] if model == "copula" else None
            )
            for d, model in enumerate(models)
        ],
    )
    count, length = np.isfinite(scores).sum(0), rows.shape[1]
    widening = np.tile(np.sqrt((count + fitted - 1) / (count - fitted + 1).clip(1)), length)
    # The overall mean is uncertain too. That adds up over the stages, where it is a drift.
    doubt = 2 * windows.mean(1).var(0) * length / count
    return cov * np.outer(widening, widening) + np.kron(np.ones((length, length)), np.diag(doubt))


def _without_gaps(values: Floats) -> Floats:
    time = np.arange(len(values))
    known = zip(values.T, np.isfinite(values).T, strict=True)
    return np.stack([np.interp(time, time[seen], column[seen]) for column, seen in known], axis=1)
