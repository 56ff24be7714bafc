"""Vector autoregressions, whose state is their last few values. They need no large matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics import einsum, matmul
from fbjax.kernels.driver import algorithm, backend, scan, take
from fbjax.kernels.pytrees import pytree
from fbjax.processes.covariance import cholesky, whitener
from fbjax.processes.dynamics import within
from fbjax.processes.linear import Linear, apply


class Recursion(NamedTuple):
    """X_t - mean_t = lags · (the last p such differences, newest first) + noise."""

    lags: Array  # (D, p·D)
    noise_cov: Array


@pytree
class Markov(Linear):
    forecasts: Array  # (T, D, p·D): the effect of the state on each stage ahead
    responses: Array  # (T, D, D): that of an innovation
    variances: Array  # (T, D)
    inverse: Array  # (D, D)

    def start(self) -> Array:
        return np.zeros(self.forecasts.shape[-1], self.dtype)  # type: ignore[return-value]

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        newest = apply(self.forecasts[0], state) + apply(self.responses[0], noise)
        return jnp.concatenate([newest, state[: -self.dim]]), take(self.mean, t) + newest

    def drift(self, state: Array) -> Array:
        return apply(self.forecasts, state)

    def loading(self, t: Array) -> Array:
        return within(self.responses, t)

    def variance(self, t: Array) -> Array:
        return within(self.variances, t)

    def whitener(self, t: Array) -> Array:
        return self.inverse


def _impulses(lags: Array, stages: int) -> tuple[Array, Array]:
    """For each number of stages ahead, the effect of the state, and that of a unit shock."""
    xp, (dim, size) = backend(), lags.shape

    def advance(effect: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        newest = matmul(lags, effect)
        return xp.concatenate([newest, effect[:-dim]]), (newest, effect[:dim, :dim])

    return scan(advance, xp.eye(size, dtype=lags.dtype), np.arange(stages))[1]


@algorithm()
def markov_dynamics(mean: Array, recursion: Recursion) -> Markov:
    xp, factor = backend(), cholesky(recursion.noise_cov)
    forecasts, shocks = _impulses(recursion.lags, len(mean))
    responses = matmul(shocks, factor)
    variances = xp.pad(xp.cumsum((responses[:-1] ** 2).sum(-1), axis=0), [(1, 0), (0, 0)])
    return Markov(mean, forecasts, responses, variances, whitener(factor))


@algorithm("stages")
def mean_path(lags: Array, intercept: Array, start: Array, stages: int) -> Array:
    """(T, D), from the last p values as one vector, newest first."""

    def advance(past: Array, _: Array) -> tuple[Array, Array]:
        newest = intercept + matmul(lags, past)
        return backend().concatenate([newest, past[: -len(lags)]]), newest

    return scan(advance, start, np.arange(stages))[1]


@algorithm("stages")
def joint_covariance(recursion: Recursion, stages: int) -> Array:
    xp, size = backend(), stages * len(recursion.lags)
    delay = xp.arange(stages)[:, None] - xp.arange(stages)
    shocks = _impulses(recursion.lags, stages)[1][delay] * (delay >= 0)[..., None, None]
    return einsum("tsij,jk,uslk->tiul", shocks, recursion.noise_cov, shocks).reshape(size, size)
