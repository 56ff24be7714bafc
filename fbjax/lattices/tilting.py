"""Tilting each row of transitions until it has a given mean and covariance.

Of all such rows, the one of least relative entropy is prior · exp(λ · features), for the λ that
minimises the logarithm of its sum (Farmer and Toda). A ridge on λ keeps that bounded where a row
cannot have its moments. It is far weaker on the mean, which therefore comes first. Solving again
from the tilted row removes the ridge's error wherever the moments can be had.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from fbjax.basics.numerics import matmul, ratio, safe_root
from fbjax.kernels import converge, kernel, map_chunks, scan, some_rows, take, to_device

_MEAN_RIDGE, _COVARIANCE_RIDGE = 1e-4, 0.02
_ROUNDS = 3
_MOST_STEPS = 60
_SHRINKING, _SHORTEST_STEP = 0.2, 1e-7
_LARGEST_DIMENSION = 12  # above it, variances are matched and not covariances
_LEAST_PROBABILITY = 1e-12


class RowTargets(NamedTuple):
    """Each row of transitions has a prior, and a conditional mean and covariance to meet."""

    log_prior: Array  # (T, N, N); -inf where it is impossible
    mean: Array  # (T, N, D)
    cov: Array  # (T, N, D, D)


def tilted_transitions(
    targets: RowTargets, values: Array, spacing: Array, real: NDArray[np.bool_]
) -> Array:
    """Return transitions (T, N, N) to nodes (T, N, D), which lie about `spacing` (T, D) apart.

    Only the `real` rows (T, N) are solved, and the others are zero.
    """
    width, dim = values.shape[1:]
    places = to_device(np.nonzero(real))

    def some(first: Array, count: int) -> Array:
        return _tilted_rows(*_gathered(targets, values, spacing, places, first, count))

    elements = width * (dim + len(_covariance_entries(dim)[0]))
    probs = map_chunks(some, int(real.sum()), elements, "Matching transitions")
    return _pruned(probs, targets.log_prior, real)


def _covariance_entries(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim) if dim <= _LARGEST_DIMENSION else np.diag_indices(dim)


@kernel("count")
def _gathered(
    targets: RowTargets, values: Array, spacing: Array, places: tuple, first: Array, count: int
) -> tuple:
    t, node = some_rows(places, first, count)
    return *take(targets, (t, node)), take(values, t), take(spacing, t)


@kernel()
def _tilted_rows(log_prior: Array, mean: Array, cov: Array, values: Array, spacing: Array) -> Array:
    dim, (left, right) = mean.shape[1], _covariance_entries(mean.shape[1])
    ridge = np.repeat([_MEAN_RIDGE, _COVARIANCE_RIDGE], [dim, len(left)]).astype(values.dtype)
    unit = ratio(1.0, safe_root(cov.diagonal(axis1=1, axis2=2) + spacing**2, 2))
    gaps = (values - mean[:, None]) * unit[:, None]
    targets = (cov * unit[:, None] * unit[..., None])[:, None, left, right]
    features = jnp.concatenate([gaps, gaps[..., left] * gaps[..., right] - targets], 2)

    def one_round(log_probs: Array, _: None) -> tuple[Array, None]:
        return _newton(log_probs, features, jnp.asarray(ridge)), None

    return _exp(scan(one_round, _log_softmax(log_prior), length=_ROUNDS)[0])


def _exp(logs: Array) -> Array:
    """Exponentiate, but stop short of subnormal numbers, which slow some processors down."""
    return jnp.exp(jnp.maximum(logs, -60))


def _log_softmax(logits: Array) -> Array:
    top = lax.stop_gradient(logits).max(-1, keepdims=True)
    return logits - (top + jnp.log(_exp(logits - top).sum(-1, keepdims=True)))


def _newton(log_prior: Array, features: Array, ridge: Array) -> Array:
    """Tilt log priors (R, N) by Newton's method, until features (R, N, K) have the mean zero."""
    tolerance = 100 * float(np.finfo(features.dtype).eps)

    def logits(log_prior: Array, features: Array, multipliers: Array) -> Array:
        return log_prior + matmul(features, multipliers[..., None])[..., 0]

    def direction(log_prior: Array, features: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return Newton's step, and how much it should lower the objective."""
        probs = _exp(_log_softmax(logits(log_prior, features, multipliers)))
        mean = matmul(probs[:, None], features)
        spread = lax.stop_gradient(features - mean)
        hessian = matmul(spread.mT * lax.stop_gradient(probs)[:, None], spread)
        size = hessian.diagonal(axis1=1, axis2=2)
        hessian += (ridge + tolerance * size)[..., None] * np.eye(len(ridge), dtype=ridge.dtype)
        gradient = mean[:, 0] + ridge * multipliers
        step = -jnp.linalg.solve(hessian, gradient[..., None])[..., 0]
        return step, -(step * gradient).sum(1)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Each row tries two lengths, and goes on from the better, or from a shorter one."""
        (count, multipliers, longest, _), problems = state, lax.stop_gradient((log_prior, features))
        step, promised = direction(*problems, multipliers)
        log_probs = _log_softmax(logits(*problems, multipliers))
        lengths = jnp.stack([longest, _SHRINKING * longest], axis=1)
        tried = lengths[..., None] * step[:, None]
        change = _log_mean_exp(log_probs[:, None], matmul(tried, problems[1].mT))
        change += (ridge * tried * (multipliers[:, None] + tried / 2)).sum(2)
        whole, short = jnp.where(jnp.isnan(change), np.inf, change).T
        length = jnp.where(whole <= short, lengths[:, 0], lengths[:, 1])
        better = (whole < 0) | (short < 0)
        longest = jnp.where(better, (length / _SHRINKING).clip(max=1), longest * _SHRINKING**2)
        unsettled = (promised > max(tolerance**1.5, 1e-14)) & (longest > _SHORTEST_STEP)
        moved = jnp.where(better[:, None], length[:, None] * step, 0)
        return count + 1, multipliers + moved, longest, unsettled.any() & (count < _MOST_STEPS)

    zeros = jnp.zeros((len(features), len(ridge)), features.dtype)
    start = (jnp.int32(0), zeros, zeros[:, 0] + 1, jnp.array(True))
    multipliers = converge(lambda state: state[-1], improve, start)[1]
    # One more step has the derivative of the solution. Its value is not taken.
    step = direction(log_prior, features, multipliers)[0]
    multipliers += jnp.where(jnp.isfinite(step), step - lax.stop_gradient(step), 0)
    found = _log_softmax(logits(log_prior, features, multipliers))

    def miss(log_probs: Array) -> Array:
        return (matmul(_exp(log_probs)[:, None], features) ** 2 / ridge).sum(2)

    return jnp.where(miss(found) <= miss(log_prior) + tolerance, found, log_prior)


def _log_mean_exp(log_probs: Array, exponents: Array) -> Array:
    """Return log E[exp(exponents)], in a form that rounding does not swamp for a short step."""
    probs = _exp(log_probs)
    shift = jnp.maximum(matmul(exponents, probs.mT), (log_probs + exponents).max(2, keepdims=True))
    exponents -= shift  # so that the mean of their exponentials lies between 1 and N
    terms = jnp.where(
        exponents < 1, probs * jnp.expm1(exponents.clip(max=1)), _exp(log_probs + exponents) - probs
    )
    return shift[..., 0] + jnp.log1p(terms.sum(2))


@kernel()
def _pruned(probs: Array, log_prior: Array, real: Array) -> Array:
    """Drop negligible moves, which would cost a solver time. Each node keeps its likeliest."""
    probs = take(probs, jnp.cumsum(real).reshape(real.shape) - 1)
    log_prior = jnp.where(real[..., None], _log_softmax(lax.stop_gradient(log_prior)), -np.inf)
    likeliest = (log_prior == log_prior.max(1, keepdims=True)) & (log_prior > -np.inf)
    floor = jnp.where(likeliest, _LEAST_PROBABILITY, 0).astype(probs.dtype)
    probs = jnp.where(probs < _LEAST_PROBABILITY, floor, probs)
    return jnp.where(real[..., None], probs / probs.sum(2, keepdims=True), 0)
