"""Standard normal noise from Sobol points."""

import math
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax._numerics import array_module, indices, matmul
from fbjax.kernels.staging import kernel
from fbjax.processes.sobol import reverse_bits, sobol_digits


class SobolNoise(NamedTuple):
    """One scrambled sequence of up to `length` standard normal arrays of the given shape."""

    seed: Array
    length: int
    shape: tuple[int, ...]
    dtype: DTypeLike

    def take(self, start: Array | int, count: int) -> Array:
        # Tied to the seed, the indices cannot be hoisted out of a loop over seeds and all stored.
        start, seed = lax.optimization_barrier((jnp.asarray(start, jnp.uint32), self.seed))
        index = start + jnp.arange(count, dtype=jnp.uint32)
        digits = sobol_digits(seed, index, math.prod(self.shape), self.length)
        centred = 2 * _levels(digits, self.dtype) - 1
        # The barrier stops XLA from recomputing the points in each of their users.
        return lax.optimization_barrier(2**0.5 * lax.erf_inv(centred)).reshape(count, *self.shape)


def _levels(digits: Array, dtype: DTypeLike) -> Array:
    return ((reverse_bits(digits) >> 9).astype(dtype) + 0.5) / 2**23


def sobol_normals(seed: Array, count: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return SobolNoise(seed, count, shape, dtype).take(0, count)


def balanced_normals(seed: Array, count: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Sobol noise in which each coordinate has mean 0 and variance 1 exactly."""
    noise = sobol_normals(seed, count, shape, dtype)
    noise = noise - noise.mean(0)
    return noise / jnp.sqrt((noise**2).mean(0))


class Cloud(NamedTuple):
    """Noise (N, noise_dim) that stands for the standard normal law, under weights (N,)."""

    noise: Array
    weights: Array


def noise_cloud(seed: Array, count: int, dim: int, dtype: DTypeLike) -> Cloud:
    """Points spread wider than the law and weighted back to it, so that rare events are seen.

    Each coordinate has mean 0 and variance 1 exactly.
    """
    # In any dimension, this keeps about two thirds of the samples' worth in the bulk.
    widening = 1 + 0.6 / math.sqrt(dim) if count >= 256 else 1.0
    noise = widening * sobol_table(seed, count, dim, dtype)
    exponent = (noise**2).sum(1) * (1 / widening**2 - 1) / 2
    weights = math.e ** (exponent - exponent.max())
    weights = weights / weights.sum()
    noise = noise - matmul(weights, noise)
    return Cloud(noise / matmul(weights, noise**2) ** 0.5, weights)


def sobol_table(seed: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """`sobol_normals`, for the code between kernels."""
    if array_module(seed) is jnp or count * dim > 2**14:
        return compiled_sobol_table(seed, count, (dim,), dtype)
    return small_sobol_table(seed, count, dim, dtype)


def small_sobol_table(seed: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """In NumPy. A few numbers take less time one by one than a kernel takes to compile."""
    levels = _levels(sobol_digits(seed, indices(count), dim, count), float)
    return np.vectorize(statistics.NormalDist().inv_cdf, [dtype])(levels)


compiled_sobol_table = kernel("count", "shape", "dtype")(sobol_normals)
