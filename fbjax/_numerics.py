"""Small array helpers. They compute in NumPy for NumPy's arrays, and in JAX for the others."""

import functools
import operator
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax import _tpu


def array_module(*arrays: object) -> ModuleType:
    """NumPy unless an array is JAX's. It compiles nothing, and always keeps float64."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def known(array: np.ndarray | np.generic) -> Array:
    """For the type checker: between kernels, a NumPy array stands where JAX's would."""
    return cast(Array, array)


def indices(count: int) -> Array:
    return known(np.arange(count, dtype=np.int32))


ZERO = known(np.int32(0))


def matmul(a: Array, b: Array) -> Array:
    return a @ b if array_module(a, b) is np else jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *arrays: Array) -> Array:
    if array_module(*arrays) is np:
        return np.einsum(subscripts, *arrays, optimize=len(arrays) > 2)
    return jnp.einsum(subscripts, *arrays, precision="highest")


def solve_definite(matrix: Array, columns: Array) -> Array:
    """For a positive definite matrix. It compiles in a third of the time of a general solve."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    half = lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def constant(x: Array) -> Array:
    """`x` with no derivative."""
    return x if array_module(x) is np else lax.stop_gradient(x)


def segment_sum(rows: Array, segment: Array, count: int) -> Array:
    if array_module(rows, segment) is jnp:
        zeros = jnp.zeros((count, *rows.shape[1:]), rows.dtype)
        return zeros.at[segment].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)
    columns = rows.reshape(len(rows), -1).T
    sums = np.stack([np.bincount(segment, column, count) for column in columns], axis=1)
    return known(sums.reshape(count, *rows.shape[1:]).astype(rows.dtype))


def total(x: Array, axis: int = -1) -> Array:
    """Sum over an axis. A short one is written out, which XLA fuses where it would not a reduce."""
    if array_module(x) is np or not 0 < x.shape[axis] <= 20:
        return x.sum(axis)
    return functools.reduce(operator.add, jnp.unstack(x, axis=axis))


def running_sum(x: Array, inclusive: bool = True) -> Array:
    """Over the first of two axes. A short one is a product, which compiles faster."""
    xp = array_module(x)
    if xp is jnp and len(x) <= 32:
        return matmul(known(np.tri(len(x), k=inclusive - 1, dtype=x.dtype)), x)
    return (x if inclusive else xp.concatenate([0 * x[:1], x[:-1]])).cumsum(0)


def normal_level(scores: Array) -> Array:
    if array_module(scores) is jnp:
        return lax.erfc(-scores / 2**0.5) / 2
    from scipy.special import ndtr

    return ndtr(scores)


def normal_quantile(levels: Array) -> Array:
    if array_module(levels) is jnp:
        return _tpu.ndtri(levels, lambda levels: 2**0.5 * lax.erf_inv(2 * levels - 1))
    from scipy.special import ndtri

    return ndtri(levels)


def root(x: Array, order: int) -> Array:
    """The `order`-th root, with gradient 0 rather than NaN at 0."""
    xp = array_module(x)
    if order == 1:
        return xp.where(x <= 0, 0, x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def ratio(
    top: Array | np.ndarray | float, bottom: Array, otherwise: Array | np.ndarray | float = 0
) -> Array:
    """`top / bottom` where `bottom` is positive, with no NaN in value or gradient elsewhere."""
    xp = array_module(top, bottom, otherwise)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), otherwise)


def stage_cost(difference: Array, order: int, axis: int = -1) -> Array:
    """‖difference‖₂ to the power `order`."""
    if order == 1 and difference.shape[axis] == 1:
        return abs(difference.squeeze(axis))
    squared = total(difference**2, axis)
    return squared if order == 2 else root(squared, 2)


def path_cost(difference: Array, order: int) -> Array:
    """Stage costs summed over the stages, for differences shaped (..., stages, D)."""
    return total(stage_cost(difference, order))


def weighted_mean(x: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of independent draws, and its standard error, which is infinite for one draw."""
    mean = (weights * x).sum()
    variance = ratio(((weights * (x - mean)) ** 2).sum(), 1 - (weights**2).sum(), np.inf)
    return mean, constant(variance) ** 0.5
