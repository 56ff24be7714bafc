"""Means, and covariances between nearby stages."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import matmul
from fbjax.kernels import kernel, take

MOST_LAGS = 24  # earlier stages whose covariances are matched and reported


class Moments(NamedTuple):
    mean: Array  # (T, D)
    lagged: Array  # (T, lags + 1, D, D): Cov(X_t, X_(t - lag)), and zero before the first stage

    @property
    def variance(self) -> Array:
        return self.lagged[:, 0].diagonal(axis1=1, axis2=2)

    @property
    def deviation(self) -> Array:
        return self._variance_to_the(0.5)

    @property
    def unit(self) -> Array:
        """One over the deviation, and 0 for a constant."""
        return self._variance_to_the(-0.5)

    def _variance_to_the(self, power: float) -> Array:
        varies = (self.variance > 0).astype(self.variance.dtype)
        return varies * (varies * self.variance + (1 - varies)) ** power

    @property
    def correlations(self) -> Array:
        """The correlations, shaped like `lagged`, and zero where a value is constant."""
        return self.times(self.unit).lagged

    def times(self, factors: Array | np.ndarray) -> "Moments":
        """The moments of the process multiplied by `factors` (T, D)."""
        before = lagged_rows(factors, self.lagged.shape[1] - 1)
        lagged = self.lagged * factors[:, None, :, None] * before[:, :, None]
        return Moments(self.mean * factors, lagged)


def lags_for(stages: int) -> int:
    return min(stages - 1, MOST_LAGS)


def lagged_rows(by_stage: Any, lags: int) -> Array:
    """Each stage's row and those before it, (T, lags + 1, ...), with zeros before the first."""
    rows = np.arange(len(by_stage))[:, None] - np.arange(lags + 1)
    exists = (rows >= 0).reshape(rows.shape + (1,) * (by_stage.ndim - 1))
    return by_stage[rows.clip(0)] * exists.astype(by_stage.dtype)


def band_of(cov: Array, dim: int, lags: int) -> Array:
    """`Moments.lagged` from a whole covariance (T·D, T·D)."""
    stages = len(cov) // dim
    t = np.arange(stages)[:, None]
    before = t - np.arange(lags + 1)
    blocks = cov.reshape(stages, dim, stages, dim).swapaxes(1, 2)
    return jnp.where((before >= 0)[..., None, None], take(blocks, (t, before.clip(0))), 0)


@kernel("lags")
def sample_moments(paths: Array, lags: int, weights: Array | None = None) -> Moments:
    """The moments of weighted paths (n, T, D), taken as a law of their own."""
    weights = jnp.full(len(paths), 1 / len(paths), paths.dtype) if weights is None else weights
    by_stage = paths.swapaxes(0, 1)
    stages = len(by_stage)
    # Measured from one path, a constant has no variance at all, rather than rounding.
    anchor = lax.stop_gradient(by_stage[:, weights.argmax()])
    centred = by_stage.mT - anchor[..., None]
    shift = matmul(centred, weights)
    centred -= shift[..., None]
    # The band lies within the products of each block of stages with itself and the block before.
    size, dim = lags + 1, paths.shape[2]
    blocks = jnp.pad(centred * weights**0.5, [(0, -stages % size), (0, 0), (0, 0)])
    blocks = blocks.reshape(-1, size * dim, len(paths))
    before = jnp.pad(matmul(blocks[1:], blocks[:-1].mT), [(1, 0), (0, 0), (0, 0)])
    products = jnp.concatenate([before, matmul(blocks, blocks.mT)], axis=2)
    products = products.reshape(-1, dim, 2 * size, dim).swapaxes(1, 2)
    t = np.arange(stages)[:, None]
    return Moments(anchor + shift, take(products, (t, size + t % size - np.arange(size))))


def observed_moments(paths: np.ndarray, weights: np.ndarray, lags: int) -> Moments:
    """`sample_moments` for data on the host, in float64."""
    anchor, (_, stages, dim) = paths[weights.argmax()], paths.shape
    centred = np.subtract(paths.transpose(1, 2, 0), anchor[..., None], dtype=float, order="C")
    shift = centred @ weights
    centred -= shift[..., None]
    weighted, lagged = centred * weights, np.zeros((stages, lags + 1, dim, dim))
    for lag in range(lags + 1):
        lagged[lag:, lag] = weighted[lag:] @ centred[: stages - lag].mT
    return Moments._make((anchor + shift, lagged))
