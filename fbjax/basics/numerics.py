"""Small helpers for JAX's arrays."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def indices(count: int) -> Any:
    """0, ..., count - 1 as a static table, which a compiled function takes as a JAX array."""
    return np.arange(count, dtype=np.int32)


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *arrays: Array | np.ndarray) -> Array:
    return jnp.einsum(subscripts, *arrays, precision="highest")


def ndtr(x: Array) -> Array:
    """The normal distribution function Φ. JAX's own is slower, as it evaluates erf as well."""
    return lax.erfc(-x / 2**0.5) / 2


def solve_definite(matrix: Array, columns: Array) -> Array:
    """Solve a positive definite system. It compiles in a third of a general solve's time."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    half = lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def segment_sum(rows: Array, segment: Array, count: int) -> Array:
    zeros = jnp.zeros((count, *rows.shape[1:]), rows.dtype)
    return zeros.at[segment].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def total(x: Array, axis: int = -1) -> Array:
    """Sum over an axis. A short one is written out, which XLA fuses where it would not a reduce."""
    if not 0 < x.shape[axis] <= 20:
        return jnp.sum(x, axis)
    return functools.reduce(operator.add, jnp.unstack(x, axis=axis))


def safe_root(x: Array, order: int) -> Array:
    """The `order`-th root, with gradient 0 rather than NaN at 0."""
    if order == 1:
        return jnp.where(x <= 0, 0, x)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def ratio(
    top: Array | np.ndarray | float, bottom: Array, otherwise: Array | np.ndarray | float = 0
) -> Array:
    """`top / bottom` where `bottom` is positive, with no NaN in value or gradient elsewhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def stage_cost(difference: Array, order: int, axis: int = -1) -> Array:
    """‖difference‖₂ to the power `order`."""
    if order == 1 and difference.shape[axis] == 1:
        return abs(difference.squeeze(axis))
    squared = total(difference**2, axis)
    return squared if order == 2 else safe_root(squared, 2)


def path_cost(difference: Array, order: int) -> Array:
    """The stage costs of differences (..., stages, D), summed over the stages."""
    return total(stage_cost(difference, order))


def weighted_mean(x: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of independent draws, and its standard error, which is infinite for one draw."""
    mean = (weights * x).sum()
    terms = lax.stop_gradient(weights * (x - mean))
    unit = jnp.where(terms.any(), abs(terms).max(), 1)  # or the squares of costs may overflow
    variance = ratio(((terms / unit) ** 2).sum(), 1 - (weights**2).sum(), np.inf)
    return mean, unit * lax.stop_gradient(variance) ** 0.5
