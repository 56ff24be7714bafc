"""Running a process one stage on, from many nodes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import matmul
from fbjax.kernels import kernel
from fbjax.kernels.driver import over_rows
from fbjax.kernels.tables import some_rows
from fbjax.processes.dynamics import Dynamics, State, size_of


def values_from(dynamics: Dynamics, states: State, t: Array, noise: Array) -> Array:
    """(n, m, D), for m noise values (n, m, k) from each of n states."""
    from_one_state = jax.vmap(dynamics.step, (None, None, 0))
    return jax.vmap(from_one_state, (0, None, 0))(states, t, noise)[1]


def next_moments(
    dynamics: Dynamics, states: State, count: int, t: Array, samples: int
) -> tuple[Array, Array]:
    """The mean (P, D) and covariance of stage t, given each of `count` states."""
    if dynamics.log_linear:
        return _around_medians(dynamics, states, t)
    rule = quadrature(dynamics.noise_dim, samples, np.dtype(dynamics.dtype))
    moments = functools.partial(_by_quadrature, dynamics, states, t, rule)
    return over_rows(moments, count, samples * (size_of(dynamics.start()) + dynamics.noise_dim))


@kernel()
def _around_medians(dynamics: Dynamics, states: State, t: Array) -> tuple[Array, Array]:
    """A lognormal's moments are multiples of its value at zero noise."""
    calm = jnp.zeros(dynamics.dim, dynamics.dtype)
    median = jax.vmap(dynamics.step, (0, None, None))(states, t, calm)[1]
    loading = dynamics.log_linear.loading(t)[0]
    log_cov = matmul(loading, loading.T)
    mean = median * jnp.exp(log_cov.diagonal() / 2)
    return mean, mean[:, :, None] * mean[:, None] * jnp.expm1(log_cov)


@kernel("width")
def _by_quadrature(
    dynamics: Dynamics, states: State, t: Array, rule: tuple, first: Array, width: int
) -> tuple[Array, Array]:
    points, weights = rule
    noise = jnp.broadcast_to(points, (width, *points.shape))
    values = values_from(dynamics, some_rows(states, first, width), t, noise)
    offsets = values - values[:, :1]  # so that a constant has no variance at all
    shift = matmul(weights, offsets)[:, None]
    return (values[:, :1] + shift)[:, 0], matmul((offsets - shift).mT * weights, offsets - shift)


@functools.cache
def quadrature(dim: int, samples: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric, white Sobol points and their weights. A linear step has its moments exactly.

    They are drawn from a wider normal law, so that more of them meet a rare event.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    width = 1 + 0.45 / dim**0.5
    half = width * ndtri(qmc.Sobol(dim, seed=1).random(samples // 2))
    points = np.concatenate([half, -half]).clip(-5, 5)
    squares = (points**2).sum(1) * (1 - width**-2)
    weights = np.exp((squares.min() - squares) / 2)
    weights /= weights.sum()
    variances, directions = np.linalg.eigh(points.T * weights @ points)
    white = points @ (directions / variances.clip(1e-8) ** 0.5) @ directions.T
    return white.astype(dtype), weights.astype(dtype)
