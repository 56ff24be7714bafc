"""Estimating a mean and a covariance from few paths.

The sample correlations are mixed with those of a simple autoregression. Unlike shrinking toward
zero, that keeps how little a persistent process changes from one stage to the next. Paths that
are held out in turn choose the autoregression and its share.
"""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats
from fbjax.processes.estimation.targets import INDEPENDENT, TARGETS, Autoregression, Target

_FOLDS = 5
_SHARES = np.concatenate([np.geomspace(1e-4, 0.1, 13), np.linspace(0.15, 1, 18)])
_ENOUGH_PATHS = 200  # paths for each coordinate, beyond which the sample needs no help


class Estimate(NamedTuple):
    mean: Floats
    cov: Floats
    description: str


class _Standardised(NamedTuple):
    mean: Floats
    deviation: Floats
    scores: Floats  # (n, T, D); zero for a constant coordinate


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
    how = f"shrunk by {share:.3g} toward {target.name}" if share else "as in the sample"
    return Estimate(mean.astype(values.dtype), cov.astype(values.dtype), f"correlations {how}")


def _standardised(values: Floats, weights: Floats) -> _Standardised:
    # Measured from the first path, a constant stage has no variance at all, rather than rounding.
    centred = values - values[0]
    shift = np.tensordot(weights, centred, 1)
    centred -= shift
    deviation = np.sqrt(np.tensordot(weights, centred**2, 1))
    return _Standardised(values[0] + shift, deviation, _divided(centred, deviation))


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
