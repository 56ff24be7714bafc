"""Vector autoregressions, whose state is their last few values. They need no large matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import einsum, matmul
from fbjax.kernels import kernel, pytree, scan, take
from fbjax.processes.dynamics import State, zero_past_end
from fbjax.processes.gaussians.covariance import cholesky, whitener
from fbjax.processes.gaussians.linear import GaussianDynamics, lagged_products, matvec
from fbjax.processes.moments import Moments


class Recursion(NamedTuple):
    """X_t - mean_t = lags · (the last p such differences, newest first) + noise."""

    lags: Array  # (D, p·D)
    noise_cov: Array


@pytree
class Markov(GaussianDynamics):
    forecasts: Array  # (T, D, p·D): the effect of the state on each stage ahead
    responses: Array  # (T, D, D): that of an innovation
    variances: Array  # (T, D)
    inverse: Array  # (D, D)

    def start(self) -> State:
        return np.zeros(self.forecasts.shape[-1], self.dtype)

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        newest = matvec(self.forecasts[0], state) + matvec(self.responses[0], noise)
        state = jnp.concatenate([newest, state[: -self.dim]])
        return state, take(self.mean, t) + newest

    def drift(self, state: Array, t: Array) -> Array:
        return matvec(self.forecasts, state)

    def loading(self, t: Array) -> Array:
        return zero_past_end(self.responses, t)

    def variance(self, t: Array) -> Array:
        return zero_past_end(self.variances, t)

    def whitener(self, t: Array) -> Array:
        return self.inverse

    def moments(self, lags: int) -> Moments:
        return Moments(self.mean, lagged_products(self.responses, lags).cumsum(0))


def _impulses(lags: Array, stages: int) -> tuple[Array, Array]:
    """For each number of stages ahead, the effect of the state, and that of a unit shock."""
    (dim, size) = lags.shape

    def advance(effect: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        newest = matmul(lags, effect)
        return jnp.concatenate([newest, effect[:-dim]]), (newest, effect[:dim, :dim])

    return scan(advance, jnp.eye(size, dtype=lags.dtype), length=stages)[1]


@kernel()
def markov_dynamics(mean: Array, recursion: Recursion) -> Markov:
    forecasts, shocks = _impulses(recursion.lags, len(mean))
    factor = cholesky(recursion.noise_cov)
    responses = matmul(shocks, factor)
    explained = (responses**2).sum(-1)
    variances = jnp.concatenate([0 * explained[:1], explained[:-1]]).cumsum(0)
    return Markov(mean, forecasts, responses, variances, whitener(factor))


@kernel("stages", "with_covariance")
def law_of(
    recursion: Recursion, intercept: Array, start: Array, stages: int, with_covariance: bool
) -> tuple[Array, Array, Array | None]:
    """The mean and the variance (T, D), from the last p values as one vector, newest first."""
    forecasts, shocks = _impulses(recursion.lags, stages)
    mean = matmul(forecasts, start) + (shocks * intercept).sum(-1).cumsum(0)
    variance = (matmul(shocks, recursion.noise_cov) * shocks).sum(-1).cumsum(0)
    return mean, variance, joint_covariance(recursion, stages) if with_covariance else None


@kernel("stages")
def joint_covariance(recursion: Recursion, stages: int) -> Array:
    shocks, size = _impulses(recursion.lags, stages)[1], stages * len(recursion.lags)
    delay = np.arange(stages)[:, None] - np.arange(stages)
    shocks = jnp.where((delay >= 0)[..., None, None], shocks[delay.clip(0)], 0)
    return einsum("tsij,jk,uslk->tiul", shocks, recursion.noise_cov, shocks).reshape(size, size)
