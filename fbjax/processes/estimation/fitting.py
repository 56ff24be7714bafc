"""Estimating a mean and a covariance from few paths.

The sample correlations are mixed with those of a simple autoregression. Unlike shrinking toward
zero, that keeps how little a persistent process changes from one stage to the next. Paths that
are held out in turn choose the autoregression and its share.
"""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats

_FOLDS = 5
_SHARES = np.concatenate([np.geomspace(1e-4, 0.1, 13), np.linspace(0.15, 1, 18)])
_ENOUGH_PATHS = 200  # paths for each coordinate, beyond which the sample needs no help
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


class Estimate(NamedTuple):
    mean: Floats
    cov: Floats
    description: str


def estimate(values: Floats, weights: Floats, shrinkage: float | None) -> Estimate:
    """Estimate from weighted paths (n, T, D). A `shrinkage` scales the correlations toward zero."""
    if shrinkage is not None and not 0 <= shrinkage <= 1:
        raise ValueError(f"shrinkage must lie between 0 and 1, not {shrinkage}.")
    if len(values) < 2:
        raise ValueError(f"Fitting needs at least 2 paths, not {len(values)}.")
    mean, deviation, scores = _standardised(values.astype(np.float64), weights)
    target, share = (
        _cross_validated(scores, weights) if shrinkage is None else (INDEPENDENT, shrinkage)
    )
    flat = scores.reshape(len(scores), -1)
    correlation = (1 - share) * (flat.T * weights) @ flat
    if share:
        correlation += share * Autoregression(target, scores, weights).correlation()
    cov = (correlation + correlation.T) / 2 * np.outer(deviation, deviation)
    # Equal weights leave n - 1 of n parts. One heavy path is a likely outcome, and no small sample.
    cov /= 1 - min(float(np.median(weights)), 1 / len(weights))
    if not abs(cov).max() <= np.finfo(values.dtype).max:
        raise ValueError(f"The paths' variance overflows {values.dtype}. Use larger units.")
    how = f"shrunk by {100 * share:.3g}% toward {target.name}" if share else "as in the sample"
    return Estimate(mean.astype(values.dtype), cov.astype(values.dtype), f"correlations {how}")


def _standardised(values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the deviation, and the scores (n, T, D), zero for a constant coordinate."""
    # Measured from the first path, a constant stage has no variance at all, rather than rounding.
    centred = values - values[0]
    shift = np.tensordot(weights, centred, 1)
    centred -= shift
    deviation = np.sqrt(np.tensordot(weights, centred**2, 1))
    return values[0] + shift, deviation, _divided(centred, deviation)


def _divided(values: Floats, deviation: Floats) -> Floats:
    return np.where(deviation > 0, values, 0) / np.where(deviation > 0, deviation, 1)


def _cross_validated(scores: Floats, weights: Floats) -> tuple[Target, float]:
    """The target and the share under which held-out paths are likeliest."""
    if 1 / (weights @ weights) >= _ENOUGH_PATHS * scores[0].size or scores[0].size == 1:
        return INDEPENDENT, 0.0
    if len(scores) < 4:
        return TARGETS[2], 1.0
    # For one variable, the second target is the first.
    targets = TARGETS if scores.shape[2] > 1 else (INDEPENDENT, *TARGETS[2:])
    losses = np.zeros((len(targets), len(_SHARES)))
    for fold in range(min(_FOLDS, len(scores))):
        held = np.arange(len(scores)) % _FOLDS == fold
        seen_weights = weights[~held] / weights[~held].sum()
        mean, deviation, seen = _standardised(scores[~held], seen_weights)
        unseen = _divided(scores[held] - mean, deviation)
        for row, target in zip(losses, targets, strict=True):
            model = Autoregression(target, seen, seen_weights)
            row += weights[held] @ _losses(model, seen, seen_weights, unseen)
    # Rounding must not decide between equals, or a change of units could change the choice.
    best = np.flatnonzero(losses <= losses.min() + 1e-6)[0]
    return targets[best // len(_SHARES)], float(_SHARES[best % len(_SHARES)])


def _losses(model: Autoregression, seen: Floats, weights: Floats, unseen: Floats) -> Floats:
    """Twice the negative log likelihood of each unseen path, for each share."""
    known, fresh = model.innovations(seen), model.innovations(unseen)
    size = known.shape[1]
    # In the target's innovations, every mixture has the sample's principal directions.
    _, singular, directions = np.linalg.svd(known * weights[:, None] ** 0.5, full_matrices=False)
    along = (fresh @ directions.T) ** 2
    across = np.maximum((fresh**2).sum(1) - along.sum(1), 0)
    variances = np.outer(singular**2, 1 - _SHARES) + _SHARES
    distances = along @ (1 / variances) + across[:, None] / _SHARES
    volume = np.log(variances).sum(0) + (size - len(singular)) * np.log(_SHARES) + model.log_volume
    # Far out a path counts only by its logarithm, so that one outlier cannot decide.
    limit = 3 * size + 20
    return volume + np.minimum(distances, limit) + limit * np.log(np.maximum(distances / limit, 1))
