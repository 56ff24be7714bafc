"""Standard normal noise from Owen-scrambled Sobol points, generated on the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from fbjax.processes import seeds

INDEX_BITS = 24
MAX_POINTS = 2**INDEX_BITS


@functools.cache
def _directions(dim: int, bits: int) -> NDArray[np.uint32]:
    """Sobol direction numbers (bits, dim), with their bits reversed for the scrambler."""
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dim, scramble=False, bits=32), []
    for bit in range(bits):
        # In Gray-code order, point 2^(k+1) - 1 is the k-th direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2.0**32)
    return _reverse_bits(np.array(rows).astype(np.uint32))


def _reverse_bits(x: Any) -> Any:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


class SobolNoise:
    """One scrambled sequence of up to `length` standard normal arrays of the given shape."""

    def __init__(self, seed: Array, length: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._shape, self._dtype = shape, dtype
        self._bits = 16 if length <= 2**16 else min(INDEX_BITS, (length - 1).bit_length())
        self._seeds = seeds.split(seed, 2 * int(np.prod(shape))).reshape(2, -1)

    def take(self, start: Array | int, count: int) -> Array:
        # Tied to the seeds, the indices cannot be hoisted out of a loop over seeds and all stored.
        start, scramble = lax.optimization_barrier((jnp.asarray(start, jnp.uint32), self._seeds))
        index = start + jnp.arange(count, dtype=jnp.uint32)
        directions = _directions(self._seeds.shape[1], self._bits)
        return _scrambled_normals(index, directions, scramble, self._dtype).reshape(
            count, *self._shape
        )


@functools.partial(jax.jit, static_argnames="dtype")
def _scrambled_normals(index: Array, directions: Array, scramble: Array, dtype: Any) -> Array:
    bits = (index >> jnp.arange(len(directions), dtype=jnp.uint32)[:, None]) & 1
    x = lax.reduce(bits[..., None] * directions[:, None], np.uint32(0), lax.bitwise_xor, (0,))
    # In each step a bit depends only on lower ones, which after reversal are the leading digits.
    # That makes the hash a nested (Owen) scrambling, after Laine and Karras.
    x = (x + scramble[0]) * (scramble[1] | 1)
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x = x ^ (x * np.uint32(even))
    centred = ((_reverse_bits(x) >> 9).astype(dtype) + 0.5) / 2**22 - 1
    # The barrier stops XLA from recomputing the points in each of their users.
    return lax.optimization_barrier(2**0.5 * lax.erf_inv(centred))


def sobol_normals(seed: Array, count: int, shape: tuple[int, ...], dtype: Any) -> Array:
    return SobolNoise(seed, count, shape, dtype).take(0, count)


def balanced_normals(seed: Array, count: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Sobol noise in which each coordinate has mean 0 and variance 1 exactly."""
    noise = sobol_normals(seed, count, shape, dtype)
    noise = noise - noise.mean(0)
    return noise / jnp.sqrt((noise**2).mean(0))
