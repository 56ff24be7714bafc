"""The dynamics of Gaussian processes, X = mean + L ε, and of their exponentials."""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import einsum, indices, matmul, safe_root, total
from fbjax.kernels import kernel, pytree, scan, take
from fbjax.processes.dynamics import (
    Dynamics,
    FutureMoments,
    Sampler,
    State,
    Traits,
    Wrapped,
    from_stage,
    shifted,
    zero_past_end,
)
from fbjax.processes.gaussians.covariance import cholesky, whitener
from fbjax.processes.moments import Moments, lagged_rows


@pytree
class GaussianDynamics(Dynamics):
    """X = mean + L ε. The state is measured from the mean, so a large mean costs no precision."""

    mean: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.mean.shape[0], self.mean.shape[1]

    @property
    def dtype(self) -> DTypeLike:
        return self.mean.dtype

    @property
    def linear(self) -> Self:
        return self

    @abc.abstractmethod
    def drift(self, state: Array, t: Array) -> Array:
        """How far the state moves the expected future from the mean, (T, D)."""

    @abc.abstractmethod
    def loading(self, t: Array) -> Array:
        """The blocks L_st for s ≥ t: how stage t's innovation moves the future, (T, D, D)."""

    @abc.abstractmethod
    def variance(self, t: Array) -> Array:
        """The variance of each stage from t on, once stage t is known, (T, D)."""

    @abc.abstractmethod
    def whitener(self, t: Array) -> Array:
        """The map from stage t's surprise to its innovation, (D, D)."""

    def observe(self, belief: Array, t: Array, value: Array) -> Array:
        surprise = value - take(self.mean, t) - self.drift(belief, t)[0]
        return self.step(belief, t, matvec(self.whitener(t), surprise))[0]

    def future_moments(self, belief: Array, t: Array, noise: Array) -> FutureMoments:
        mean = from_stage(self.mean, t) + self.drift(belief, t) + matvec(self.loading(t), noise)
        return FutureMoments(zero_past_end(mean, t), safe_root(self.variance(t), 2))

    def paths(self, belief: Array, t: Array, noise: Array) -> Array:
        width = noise.shape[1]
        if width > _WIDEST_WINDOW:
            return super().paths(belief, t, noise)
        return self._window(t, width).paths(self._expected(belief, t, width), t, noise)

    def window_sampler(self, beliefs: Array, t: Array, width: int) -> tuple[Sampler, Array]:
        if width > _WIDEST_WINDOW:
            return self, beliefs
        means = jax.vmap(lambda belief: self._expected(belief, t, width))(beliefs)
        return self._window(t, width), means

    def _expected(self, belief: Array, t: Array, width: int) -> Array:
        return from_stage(self.mean, t, width) + self.drift(belief, t)[:width]

    def _window(self, t: Array, width: int) -> "Window":
        loadings = jax.vmap(self.loading)(from_stage(indices(self.stages), t, width))[:, :width]
        lag = np.arange(width) - np.arange(width)[:, None]
        block = loadings[np.arange(width)[:, None], lag.clip(0)]
        block = jnp.where((lag >= 0)[..., None, None], block, 0)
        return Window(block.transpose(0, 3, 1, 2))

    def marginal_variance(self) -> Array:
        return self.variance(jnp.int32(0)) + (self.loading(jnp.int32(0)) ** 2).sum(-1)

    def moments(self, lags: int) -> Moments:
        def add_innovation(ahead: Array, t: Array) -> tuple[Array, Array]:
            ahead = ahead + lagged_products(self.loading(t), lags)
            return shifted(ahead), ahead[0]

        nothing = jnp.zeros((self.stages, lags + 1, self.dim, self.dim), self.dtype)
        return Moments(self.mean, scan(add_innovation, nothing, indices(self.stages))[1])

    def effect(self, t: Array) -> Array:
        return self.loading(t)

    def centred(self) -> Self:
        return dataclasses.replace(self, mean=jnp.zeros_like(self.mean))


_WIDEST_WINDOW = 256


@pytree
class Window:
    """A few stages of a Gaussian. A node's belief is their mean, so no shape depends on T."""

    block: Array  # of Lᵀ: (W, D) noise by (W, D) values
    positive = False

    @property
    def noise_dim(self) -> int:
        return self.block.shape[1]

    def paths(self, belief: Array, t: Array, noise: Array) -> Array:
        block = self.block.reshape(belief.size, belief.size)
        return belief + matmul(noise.reshape(len(noise), -1), block).reshape(noise.shape)


def lagged_products(loading: Array, lags: int) -> Array:
    """What one innovation adds to `Moments.lagged`, from its own stage on."""
    return matmul(loading[:, None], lagged_rows(loading, lags).mT)


def matvec(matrix: Array, vector: Array) -> Array:
    """A small product of a matrix and a vector, written to fuse with the work around it."""
    return total(matrix * vector) if len(vector) <= 8 else matmul(matrix, vector)


@pytree
class Dense(GaussianDynamics):
    """A Gaussian of any covariance. Its state is the expected future, given the history."""

    loadings: Array  # (T, T, D, D)
    variances: Array  # (T, T, D)
    whiteners: Array  # (T, D, D)

    def start(self) -> State:
        return np.zeros(self.shape, self.dtype)

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        expected = state + matvec(take(self.loadings, t), noise)
        return shifted(expected), take(self.mean, t) + expected[0]

    def drift(self, state: Array, t: Array) -> Array:
        return state

    def loading(self, t: Array) -> Array:
        return take(self.loadings, t)

    def variance(self, t: Array) -> Array:
        return take(self.variances, t)

    def whitener(self, t: Array) -> Array:
        return take(self.whiteners, t)


@kernel()
def dense_dynamics(mean: Array, cov: Array) -> Dense:
    (stages, dim) = mean.shape
    blocks = cholesky(cov).reshape(stages, dim, stages, dim).transpose(2, 0, 1, 3)
    explained = (blocks**2).sum(-1)
    after = np.triu(np.ones((stages, stages), mean.dtype), 1)
    unexplained = einsum("tr,rsd->tsd", after, explained)

    t = np.arange(stages)[:, None]
    later = t + np.arange(stages)
    inside, later = (later < stages)[..., None], later.clip(max=stages - 1)
    loadings = jnp.where(inside[..., None], blocks[t, later], 0)
    variances = jnp.where(inside, unexplained[t, later], 0)
    return Dense(mean, loadings, variances, whitener(loadings[:, 0]))


@pytree
class Exponential(Wrapped):
    inner: GaussianDynamics  # the logarithm

    @property
    def traits(self) -> Traits:
        return Traits(positive=True)

    @property
    def log_linear(self) -> GaussianDynamics:
        return self.inner

    def step(self, state: Array, t: Array, noise: Array) -> tuple[Array, Array]:
        state, value = self.inner.step(state, t, noise)
        return state, jnp.exp(value)

    def observe(self, belief: Array, t: Array, value: Array) -> Array:
        # A foreign tree may hold values that the process cannot take. They count as its median.
        median = lax.stop_gradient(jnp.exp(take(self.inner.mean, t)))
        return self.inner.observe(belief, t, jnp.log(jnp.where(value > 0, value, median)))

    def paths(self, belief: Array, t: Array, noise: Array) -> Array:
        return jnp.exp(self.inner.paths(belief, t, noise))

    def future_factors(self, belief: Array, t: Array, noise: Array) -> tuple[tuple, FutureMoments]:
        variance = self.inner.variance(t)
        centre = from_stage(self.inner.mean, t) + self.inner.drift(belief, t)
        mean = zero_past_end(jnp.exp(centre + variance / 2), t)
        growth = jnp.exp(matvec(self.inner.loading(t), noise))
        return (mean, mean * safe_root(jnp.expm1(variance), 2)), FutureMoments(growth, growth)

    def future_moments(self, belief: Array, t: Array, noise: Array) -> FutureMoments:
        return FutureMoments(*map(jnp.multiply, *self.future_factors(belief, t, noise)))

    def future_features(self, belief: Array, t: Array, noise: Array, trackable: Array) -> Array:
        # The deviation is a multiple of the mean, so one scaled number gives the same distances.
        (mean, deviation), growth = self.future_factors(belief, t, noise)
        return jnp.hypot(mean, trackable * deviation) * growth.mean

    def moments(self, lags: int) -> Moments:
        log = self.inner.moments(lags)
        relative = Moments(jnp.ones_like(log.mean), jnp.expm1(log.lagged))
        return relative.times(jnp.exp(log.mean + log.variance / 2))

    def effect(self, t: Array) -> Array:
        mean = jnp.exp(self.inner.mean + self.inner.marginal_variance() / 2)
        return from_stage(mean, t)[..., None] * self.inner.loading(t)
