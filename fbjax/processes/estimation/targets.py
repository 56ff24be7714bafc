"""The simple autoregressions toward which a fit shrinks its correlations."""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats

_LEAST_VARIANCE = 1e-10  # of an innovation, as a share of its stage's


class Target(NamedTuple):
    """A shrinkage target, in which each variable follows its own last `lags` values."""

    name: str
    lags: int
    seasonal: bool = False  # whether each stage has coefficients of its own
    joint: bool = True  # whether the variables' innovations are correlated


INDEPENDENT = Target("zero", 0, joint=False)
TARGETS = (
    INDEPENDENT,
    Target("independent stages", 0),
    Target("an AR(1)", 1),
    Target("an AR(1) by stage", 1, seasonal=True),
    Target("an AR(2) by stage", 2, seasonal=True),
)


class Autoregression:
    """A target fitted to weighted paths (n, T, D) of mean 0 and variance 1, or constant at 0."""

    def __init__(self, target: Target, scores: Floats, weights: Floats) -> None:
        self.lags, self.varies = target.lags, np.asarray(scores.any(0))
        past = self._past(scores)
        weighted = past * weights[:, None, None]
        gram = np.einsum("intd,jntd->tdij", weighted, past)
        moments = np.einsum("intd,ntd->tdi", weighted, scores)
        if not target.seasonal:
            gram = (gram * self.varies[..., None, None]).sum(0, keepdims=True)
            moments = moments.sum(0, keepdims=True)
        damped = gram + _LEAST_VARIANCE * np.eye(self.lags)
        coefficients = np.linalg.solve(damped, moments[..., None])[..., 0]
        self.coefficients = np.moveaxis(coefficients, 2, 0) * self.varies  # (lags, T, D)
        explained = (self.coefficients[:, None] * past).sum(0)
        variance = 1 - np.einsum("n,ntd->td", weights, explained**2)
        self.deviation = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))

        dim = scores.shape[2]
        shocks = (scores - explained) / self.deviation
        between = np.einsum("n,ntd,nte->de", weights, shocks, shocks) * target.joint
        size = np.sqrt(np.maximum(np.diag(between), _LEAST_VARIANCE))
        # As if D more shocks had been independent, which keeps the matrix definite.
        between *= 1 / (1 + dim / shocks[..., 0].size) / np.outer(size, size)
        np.fill_diagonal(between, 1)
        self.mixing = np.linalg.cholesky(between)

    def _past(self, scores: Floats) -> Floats:
        """The lagged scores (lags, n, T, D), with zeros before the first stage."""
        past = np.zeros((self.lags, *scores.shape))
        for lag in range(1, self.lags + 1):
            past[lag - 1, :, lag:] = scores[:, :-lag]
        return past

    @property
    def log_volume(self) -> float:
        """The log determinant of the covariance of the coordinates that vary."""
        return 2 * float(np.log(self.deviation * np.diag(self.mixing))[self.varies].sum())

    def innovations(self, scores: Floats) -> Floats:
        """The innovations (n, varying coordinates): standard normal, if the target holds."""
        explained = (self.coefficients[:, None] * self._past(scores)).sum(0)
        shocks = (scores - explained) / self.deviation
        return np.einsum("ntd,ed->nte", shocks, np.linalg.inv(self.mixing))[:, self.varies]

    def correlation(self) -> Floats:
        stages, dim = self.varies.shape
        factor = np.zeros((stages, dim, stages, dim))
        for t in range(stages):
            factor[t, :, t] = self.deviation[t, :, None] * self.mixing
            for lag in range(1, min(t, self.lags) + 1):
                factor[t] += self.coefficients[lag - 1, t, :, None, None] * factor[t - lag]
        rows = factor.reshape(stages * dim, -1)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return rows @ rows.T
