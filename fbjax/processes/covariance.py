"""Checking and factoring covariances, singular ones included."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fbjax._checks import is_concrete
from fbjax._numerics import matmul, ratio, root


def check_covariance(name: str, cov: Any, stages: int, dim: int) -> None:
    size = stages * dim
    if cov.shape != (size, size):
        raise ValueError(
            f"{name} must be shaped ({size}, {size}) for {stages} stages of dimension {dim}, "
            f"stage-major, not {cov.shape}."
        )
    if not is_concrete(cov):
        return
    # The test is on correlations, so that one large variance cannot hide a fault elsewhere.
    tolerance = 8 * size * np.finfo(cov.dtype).eps
    variance = np.diag(cov).astype(np.float64)
    deviation = np.sqrt(np.where(variance != 0, np.abs(variance), np.abs(variance).max() or 1))
    correlation = cov / np.outer(deviation, deviation)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > max(tolerance, 1e-8):
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{name} is not symmetric: entry ({i}, {j}) is {cov[i, j]:g} and entry ({j}, {i}) is "
            f"{cov[j, i]:g}. Pass the covariance itself, not a factor of it."
        )
    if (lowest := np.linalg.eigvalsh(correlation)[0]) < -max(tolerance, 1e-10):
        raise ValueError(
            f"{name} is not positive semi-definite: scaled to unit variances, it has the "
            f"eigenvalue {lowest:.3g}. Check the variances and correlations, or estimate it with "
            "`fit`."
        )


@jax.jit
def cholesky(cov: Array) -> Array:
    """The lower factor, with a zero column for each coordinate that earlier ones determine."""
    cov = (cov + cov.T) / 2
    rows = jnp.arange(len(cov))
    noise_floor = 16 * jnp.finfo(cov.dtype).eps * jnp.diag(cov)

    def add_column(factor: Array, j: Array) -> tuple[Array, None]:
        column = cov[j] - matmul(factor, factor[j])
        pivot = root(jnp.where(column[j] > noise_floor[j], column[j], 0), 2)
        return factor.at[:, j].set(jnp.where(rows >= j, ratio(column, pivot), 0)), None

    return lax.scan(add_column, jnp.zeros_like(cov), rows)[0]


def whitener(factor: Array) -> Array:
    """The map from centred values to innovations. A determined coordinate has innovation 0."""
    free = jnp.diag(factor) > 0
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    inverse = solve_triangular(jnp.where(free, factor, identity), identity, lower=True)
    return jnp.where(free[:, None], inverse, 0)
