"""Conditioning a Gaussian on intervals, which is all that a repeated value says of its score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, ndtr, ratio, safe_root
from fbjax.basics.tpu import ndtri
from fbjax.kernels import cond, scan
from fbjax.processes.gaussians.covariance import cholesky
from fbjax.processes.sampling.noise import sobol_normals

_DRAWS = 4096
_GRID = np.linspace(-4, 4, 41)  # in deviations


class Posterior(NamedTuple):
    """The Gaussian with the moments of all F coordinates, and how their laws differ from it."""

    mean: Array
    cov: Array
    grid: Array  # (F, points)
    shifts: Array  # from each point to the one that has its level under the Gaussian


def given_intervals(
    mean: Array, cov: Array, lowest: Array, highest: Array, known: Array
) -> Posterior:
    """Condition on the first `known` coordinates lying in intervals, which may be single points."""
    factor = cholesky(cov)
    noise, weights = _innovations(factor, lowest - mean, highest - mean, known)
    centres = mean + matmul(noise, factor.T)
    later_mean, fresh = matmul(weights, centres), jnp.where(indices(len(mean)) >= known, factor, 0)
    offsets = centres - later_mean
    later_cov = matmul(offsets.T * weights, offsets) + matmul(fresh, fresh.T)

    def shifts(row: tuple[Array, Array, Array]) -> Array:
        offsets, spread, deviation = row
        grid = deviation * _GRID.astype(mean.dtype)
        spread = jnp.maximum(spread, 0.01 * deviation)
        levels = matmul(ndtr(ratio(grid[:, None] - offsets, spread)), weights)
        return deviation * ndtri(levels.clip(1e-6, 1 - 1e-6)) - grid

    deviation = safe_root(jnp.diag(later_cov), 2)
    rows = (offsets.T, safe_root((fresh**2).sum(1), 2), deviation)
    grid = later_mean[:, None] + deviation[:, None] * _GRID.astype(mean.dtype)
    return Posterior(later_mean, later_cov, grid, lax.map(shifts, rows))


def _innovations(factor: Array, lowest: Array, highest: Array, known: Array) -> tuple[Array, Array]:
    """Weighted draws, each coordinate within its interval: the GHK simulator, with resampling."""
    size, dtype = len(factor), factor.dtype
    uniforms = ndtr(sobol_normals(jnp.uint32(0), _DRAWS, (size,), dtype))
    equal = jnp.full(_DRAWS, 1 / _DRAWS, dtype)

    def resampled(noise: Array, weights: Array) -> tuple[Array, Array]:
        return noise[jnp.searchsorted(weights.cumsum()[:-1], equal.cumsum() - equal / 2)], equal

    def draw(state: tuple[Array, Array], j: Array) -> tuple[Array, Array]:
        thin = 1 / (state[1] ** 2).sum() < _DRAWS / 4
        noise, weights = cond(thin, resampled, lambda *same: same, *state)
        expected = matmul(noise, factor[j])
        low, high = (ratio(end[j] - expected, factor[j, j]) for end in (lowest, highest))
        # Mirrored into the lower tail, small chances keep their digits.
        side = jnp.where(low + high > 0, -1, 1).astype(dtype)
        first, last = ndtr(side * low), ndtr(side * high)
        level = (first + uniforms[:, j] * (last - first)).clip(1e-7, 1 - 1e-7)
        exact = lowest[j] == highest[j]
        drawn = jnp.where(exact, low, (side * ndtri(level)).clip(low, high))
        odds = jnp.where(exact, -(low**2) / 2, jnp.log(abs(last - first) + 1e-30))
        weights = jax.nn.softmax(jnp.log(weights + 1e-30) + odds)
        return noise.at[:, j].set(drawn), weights

    def if_known(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        return cond(j < known, lambda: draw(state, j), lambda: state), None

    return scan(if_known, (jnp.zeros((_DRAWS, size), dtype), equal), jnp.arange(size))[0]
