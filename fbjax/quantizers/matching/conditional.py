"""The law of a stage given each parent's state: its moments, and cells of its values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, matmul, ratio, safe_root
from fbjax.kernels import coarse_size, kernel, map_chunks, some_rows, take
from fbjax.processes.dynamics import Dynamics, State, size_of
from fbjax.processes.moments import Moments
from fbjax.processes.sampling.sobol import shifted_sobol_points
from fbjax.quantizers.lloyd.iteration import quantize_cloud
from fbjax.quantizers.matching.equations import Nodes
from fbjax.quantizers.matching.stages import Stage


def values_from(dynamics: Dynamics, states: State, t: Array, noise: Array) -> Array:
    """The values (n, m, D) of stage t, for m noise values (n, m, k) from each of n states."""
    from_one_state = jax.vmap(dynamics.step, (None, None, 0))
    return jax.vmap(from_one_state, (0, None, 0))(states, t, noise)[1]


def next_moments(dynamics: Dynamics, states: State, count: int, t: Array, samples: int) -> Moments:
    """The mean (P, D) and covariance of stage t, given each of `count` states."""
    if dynamics.log_linear:
        return _lognormal_moments(dynamics, states, t)
    rule = quadrature(dynamics.noise_dim, samples, np.dtype(dynamics.dtype))
    moments = functools.partial(_by_quadrature, dynamics, states, t, rule)
    return map_chunks(moments, count, samples * (size_of(dynamics.start()) + dynamics.noise_dim))


@kernel()
def _lognormal_moments(dynamics: Dynamics, states: State, t: Array) -> Moments:
    """A lognormal's moments are multiples of its value at zero noise."""
    zero = jnp.zeros(dynamics.dim, dynamics.dtype)
    median = jax.vmap(dynamics.step, (0, None, None))(states, t, zero)[1]
    loading = dynamics.log_linear.loading(t)[0]
    log_cov = matmul(loading, loading.T)
    mean = median * jnp.exp(log_cov.diagonal() / 2)
    cov = mean[:, :, None] * mean[:, None] * jnp.expm1(log_cov)
    return Moments(mean, cov[:, None])


@kernel("width")
def _by_quadrature(
    dynamics: Dynamics, states: State, t: Array, rule: tuple, first: Array, width: int
) -> Moments:
    points, weights = rule
    noise = jnp.broadcast_to(points, (width, *points.shape))
    values = values_from(dynamics, some_rows(states, first, width), t, noise)
    offsets = values - values[:, :1]  # so that a constant has no variance at all
    shift = matmul(weights, offsets)[:, None]
    cov = matmul((offsets - shift).mT * weights, offsets - shift)
    return Moments((values[:, :1] + shift)[:, 0], cov[:, None])


@functools.cache
def quadrature(dim: int, samples: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric, white Sobol points and their weights, which give a linear step's moments exactly.

    They are drawn from a wider normal law, so that more of them meet a rare event.
    """
    from scipy.special import ndtri

    width = 1 + 0.45 / dim**0.5
    half = width * ndtri(shifted_sobol_points(samples // 2, dim))
    points = np.concatenate([half, -half]).clip(-5, 5)
    squares = (points**2).sum(1) * (1 - width**-2)
    weights = np.exp((squares.min() - squares) / 2)
    weights /= weights.sum()
    variances, directions = np.linalg.eigh(points.T * weights @ points)
    white = points @ (directions / variances.clip(1e-8) ** 0.5) @ directions.T
    return white.astype(dtype), weights.astype(dtype)


def value_cells(
    dynamics: Dynamics, states: State, stage: Stage, most: int, samples: int, seed: Array
) -> Nodes:
    """A second start for the nodes, from cells of the values, for up to `most` children a parent.

    Cells of the noise suit a smooth step. They miss a rare spike, and a count's few values.
    """
    rule = quadrature(dynamics.noise_dim, samples, np.dtype(dynamics.dtype))
    size = coarse_size(most)
    some = functools.partial(_cells, dynamics, states, stage, *rule, seed, size)
    elements = samples * (size + size_of(dynamics.start()))
    return _by_node(map_chunks(some, stage.parents, elements), stage)


@kernel()
def _by_node(cells: tuple[Array, Array], stage: Stage) -> Nodes:
    noise, probs = take(cells, (stage.parent, stage.rank))
    return Nodes(noise, jnp.where(stage.live, probs, 0))


@kernel("size", "width")
def _cells(
    dynamics: Dynamics,
    states: State,
    stage: Stage,
    points: Array,
    weights: Array,
    seed: Array,
    size: int,
    first: Array,
    width: int,
) -> tuple[Array, Array]:
    """For each cell, the point whose value lies nearest to its centre, and its probability."""

    def of_parent(state: State, count: Array) -> tuple[Array, Array]:
        values = jax.vmap(dynamics.step, (None, None, 0))(state, stage.t, points)[1]
        offsets = lax.stop_gradient(values - values[0])
        offsets -= matmul(weights, offsets)
        scores = ratio(offsets, safe_root(matmul(weights, offsets**2), 2))
        live = indices(size) < jnp.maximum(count, 1)
        split = quantize_cloud(seed, scores[:, None], scores, weights, live, 2, 1)
        gaps = ((scores - split.values[:, None]) ** 2).sum(2)
        # Of noise values that give the same value, the likeliest is the safest from a jump.
        return points[jnp.argmin(gaps + 1e-6 * (points**2).sum(1), axis=1)], split.probs

    return jax.vmap(of_parent)(
        *some_rows(lax.stop_gradient((states, stage.children)), first, width)
    )
