"""JAX functions that read a float64's bits, which TPUs are reported to reject.

On a TPU they work in float32.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike


def draw(law: Callable[..., Array], key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw from a `law` such as `jax.random.normal`."""
    if dtype != np.float64:
        return law(key, shape, dtype)
    return lax.platform_dependent(
        tpu=lambda: law(key, shape, np.float32).astype(dtype),
        default=lambda: law(key, shape, dtype),
    )


def ndtri(levels: Array) -> Array:
    """The standard normal quantile."""
    if levels.dtype != np.float64:
        return special.ndtri(levels)
    return lax.platform_dependent(levels, tpu=_from_the_nearer_tail, default=special.ndtri)


def _from_the_nearer_tail(levels: Array) -> Array:
    """The quantile in float32, from the nearer tail, as a level near 1 would round to it."""
    upper = levels > 0.5
    tail = jnp.where(upper, 1 - levels, levels).astype(np.float32)
    return jnp.where(upper, -1, 1) * special.ndtri(tail).astype(levels.dtype)
