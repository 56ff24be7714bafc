"""Tilting each row of transitions until it has a given mean and covariance.

Of all such rows, the one of least relative entropy is prior · exp(λ · features), for the λ that
minimises the logarithm of its sum (Farmer and Toda). A ridge on λ keeps that bounded where a row
cannot have its moments. It is far weaker on the mean, which therefore comes first. Solving again
from the tilted row removes the ridge's error wherever the moments can be had.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from fbjax._numerics import array_module, constant, indices, known, matmul, ratio, root
from fbjax.kernels.batching import over_rows
from fbjax.kernels.loops import converge_rows, scan
from fbjax.kernels.tables import take

_MEAN_RIDGE, _COVARIANCE_RIDGE = 1e-4, 0.02
_ROUNDS = 3
_MOST_STEPS = 40
_STEP_SIZES = np.append(0.3 ** np.arange(11), 0)
_LARGEST_DIMENSION = 12  # above it, variances are matched and not covariances
_LEAST_PROBABILITY = 1e-12


class Rows(NamedTuple):
    """For each stage and each node before it, what the move should be."""

    log_prior: Array  # (T, N, N); -inf where it is impossible
    mean: Array  # (T, N, D)
    cov: Array  # (T, N, D, D)


def tilted(rows: Rows, values: Array, spacing: Array, real: NDArray[np.bool_]) -> Array:
    """Transitions (T, N, N) to these nodes (T, N, D), which lie about `spacing` (T, D) apart.

    Only the `real` rows (T, N) are solved, and the others are zero.
    """
    (_, width, dim), places = values.shape, np.nonzero(real)
    left, right = np.triu_indices(dim) if dim <= _LARGEST_DIMENSION else np.diag_indices(dim)
    ridge = np.repeat([_MEAN_RIDGE, _COVARIANCE_RIDGE], [dim, len(left)]).astype(values.dtype)

    def some_rows(first: Array, count: int) -> Array:
        t, node = take(places, (first + indices(count)).clip(max=len(places[0]) - 1))
        log_prior, mean, cov = take(rows, (t, node))
        unit = ratio(1.0, root(cov.diagonal(axis1=1, axis2=2) + take(spacing, t) ** 2, 2))
        gaps = (take(values, t) - mean[:, None]) * unit[:, None]
        targets = (cov * unit[:, None] * unit[..., None])[:, None, left, right]
        features = array_module(gaps).concatenate(
            [gaps, gaps[..., left] * gaps[..., right] - targets], 2
        )

        def one_round(log_probs: Array, _: Array) -> tuple[Array, None]:
            return _solved(log_probs, features, known(ridge)), None

        return _exp(scan(one_round, _normalised(log_prior)[0], indices(_ROUNDS))[0])

    probs = over_rows(some_rows, int(real.sum()), width * len(ridge), "Matching transitions")
    probs = take(probs, np.cumsum(real).reshape(real.shape) - 1)
    return _pruned(probs, rows.log_prior, real) * real[..., None]


def _exp(logs: Array) -> Array:
    """It stops short of subnormal numbers, with which NumPy is a hundred times as slow."""
    xp = array_module(logs)
    return xp.exp(xp.maximum(logs, -60))


def _normalised(logits: Array) -> tuple[Array, Array]:
    """Log probabilities over the last axis, and the logarithm of what they were divided by."""
    xp = array_module(logits)
    top = constant(logits).max(-1, keepdims=True)
    log_sum = top + xp.log(_exp(logits - top).sum(-1, keepdims=True))
    return logits - log_sum, log_sum[..., 0]


def _solved(log_prior: Array, features: Array, ridge: Array) -> Array:
    """Newton's method, for log priors (R, N) and features (R, N, K) whose mean should be zero."""
    xp = array_module(features)
    sizes = _STEP_SIZES.astype(features.dtype)
    tolerance = 100 * float(np.finfo(features.dtype).eps)

    def logits(log_prior: Array, features: Array, multipliers: Array) -> Array:
        return log_prior + matmul(features, multipliers[..., None])[..., 0]

    def newton(log_prior: Array, features: Array, multipliers: Array) -> tuple[Array, Array]:
        """The step, and how much it should lower the objective."""
        probs = _exp(_normalised(logits(log_prior, features, multipliers))[0])
        mean = matmul(probs[:, None], features)
        spread = constant(features - mean)
        hessian = matmul(spread.mT * constant(probs)[:, None], spread)
        size = hessian.diagonal(axis1=1, axis2=2)
        hessian += (ridge + tolerance * size)[..., None] * np.eye(len(ridge), dtype=ridge.dtype)
        gradient = mean[:, 0] + ridge * multipliers
        step = -xp.linalg.solve(hessian, gradient[..., None])[..., 0]
        return step, -(step * gradient).sum(1)

    def improve(problems: tuple[Array, Array], multipliers: Array) -> tuple[Array, Array]:
        step, promised = newton(*problems, multipliers)
        log_probs = _normalised(logits(*problems, multipliers))[0]
        tried = sizes[:, None] * step[:, None]
        change = _log_mean_exp(log_probs[:, None], matmul(tried, problems[1].mT))
        change += (ridge * tried * (multipliers[:, None] + tried / 2)).sum(2)
        length = take(sizes, xp.where(xp.isnan(change), np.inf, change).argmin(1))
        moved = xp.where(length[:, None] > 0, length[:, None] * step, 0)
        return multipliers + moved, (promised > tolerance**1.5) & (length > 0)

    start = xp.zeros((len(features), len(ridge)), features.dtype)
    multipliers = converge_rows(
        improve, (constant(log_prior), constant(features)), start, _MOST_STEPS
    )
    # One more step has the derivative of the solution. Its value is not taken.
    step = newton(log_prior, features, multipliers)[0]
    multipliers += xp.where(xp.isfinite(step), step - constant(step), 0)
    found = _normalised(logits(log_prior, features, multipliers))[0]

    def miss(log_probs: Array) -> Array:
        return (matmul(_exp(log_probs)[:, None], features) ** 2 / ridge).sum(2)

    return xp.where(miss(found) <= miss(log_prior) + tolerance, found, log_prior)


def _log_mean_exp(log_probs: Array, exponents: Array) -> Array:
    """log E[exp(exponents)], in a form that rounding does not swamp for a short step."""
    xp, probs = array_module(exponents), _exp(log_probs)
    small = probs * xp.expm1(xp.minimum(exponents, 1))
    large = _exp(xp.minimum(log_probs + exponents, 60)) - probs
    return xp.log1p(xp.maximum(xp.where(exponents < 1, small, large).sum(-1), -1 + 1e-6))


def _pruned(probs: Array, log_prior: Array, real: NDArray[np.bool_]) -> Array:
    """Without negligible moves, which would cost a solver time. Each node keeps its likeliest."""
    xp = array_module(probs)
    log_prior = xp.where(real[..., None], _normalised(constant(log_prior))[0], -np.inf)
    likeliest = (log_prior == log_prior.max(1, keepdims=True)) & (log_prior > -np.inf)
    floor = xp.where(likeliest, _LEAST_PROBABILITY, 0).astype(probs.dtype)
    probs = xp.where(probs < _LEAST_PROBABILITY, floor, probs)
    return probs / probs.sum(2, keepdims=True)
