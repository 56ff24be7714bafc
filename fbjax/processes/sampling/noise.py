"""Standard normal noise from Sobol points."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import matmul
from fbjax.kernels import kernel, unfused
from fbjax.processes.sampling.sobol import reverse_bits, sobol_digits

# The coefficients of M. Giles, "Approximating the erfinv function", highest power first.
_MIDDLE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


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
        quantiles = functools.partial(_normals, dtype=self.dtype)
        # Only flat and apart from the digits do the quantiles vectorise.
        return unfused(quantiles, digits.ravel(), self.dtype).reshape(count, *self.shape)


def _normals(digits: Array, dtype: DTypeLike) -> Array:
    """The normal quantiles of 2²³ levels, to about seven digits.

    XLA's own inverse error function calls log1p, which it does not vectorise on a CPU.
    """
    level = ((reverse_bits(digits) >> 9).astype(dtype) + 0.5) / 2**23
    depth = -jnp.log(4 * level * (1 - level))
    middle, tail = _polynomial(_MIDDLE, depth - 2.5), _polynomial(_TAIL, jnp.sqrt(abs(depth)) - 3)
    return 2**0.5 * (2 * level - 1) * jnp.where(depth < 5, middle, tail)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


@kernel("count", "shape", "dtype")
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


@kernel("count", "dim", "dtype")
def noise_cloud(seed: Array, count: int, dim: int, dtype: DTypeLike) -> Cloud:
    """Importance samples of the normal law, spread wider than it so that rare events are seen.

    Each coordinate has mean 0 and variance 1 exactly.
    """
    # In any dimension, this keeps about two thirds of the samples' worth in the bulk.
    widening = 1 + 0.6 / math.sqrt(dim) if count >= 256 else 1.0
    noise = widening * sobol_normals(seed, count, (dim,), dtype)
    exponent = (noise**2).sum(1) * (1 / widening**2 - 1) / 2
    weights = jnp.exp(exponent - exponent.max())
    weights = weights / weights.sum()
    noise = noise - matmul(weights, noise)
    return Cloud(noise / matmul(weights, noise**2) ** 0.5, weights)
