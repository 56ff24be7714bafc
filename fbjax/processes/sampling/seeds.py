"""Seeds for scrambles and restarts, derived from a JAX key by an integer hash.

Each call into `jax.random` compiles a loop of its own on CPUs, which slows the first call of a
quantizer. A hash fuses into its user. Monte-Carlo samples still come from `jax.random`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from fbjax.kernels import kernel


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which each bit affects every other."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@kernel()
def derive(seed: Array, label: ArrayLike) -> Array:
    """An unrelated seed for each whole number in `label`."""
    mixed = _mix(seed ^ (jnp.asarray(label).astype(np.uint32) + 1) * np.uint32(0x9E3779B9))
    # Without the barrier XLA inlines chains of hashes, and compile time grows exponentially.
    return lax.optimization_barrier(mixed)


@kernel("purpose")
def seed_of(key: Array, purpose: int = 0) -> Array:
    """The seed of a key. Scoring has another `purpose` than building, so its samples are fresh."""
    seed = jnp.uint32(0x7F4A7C15 + purpose)
    for word in jax.random.key_data(key):
        seed = derive(seed, word)
    return seed


def pair(seed: Array) -> tuple[Array, Array]:
    return derive(seed, np.int32(0)), derive(seed, np.int32(1))


@kernel("count")
def split(seed: Array, count: int) -> Array:
    return derive(seed, jnp.arange(count))


def uniforms(seed: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    return ((split(seed, math.prod(shape)) >> 9).astype(dtype).reshape(shape) + 0.5) / 2**23


def generator(key: Array) -> np.random.Generator:
    """NumPy's generator for a key, for work on the host."""
    return np.random.default_rng(int(seed_of(key)))
