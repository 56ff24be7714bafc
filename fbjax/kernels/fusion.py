"""Keeping a computation in a loop of its own, where XLA can vectorise it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.kernels.devices import by_platform
from fbjax.kernels.loops import cond, varying


def unfused(function: Callable[[Array], Array], x: Array, dtype: DTypeLike) -> Array:
    """Apply an elementwise function with results of `dtype`, fused with nothing around it.

    On a CPU, XLA fuses across a barrier but not into a branch. A GPU's host would wait on one.
    """

    def in_a_branch() -> Array:
        return cond(lax.optimization_barrier(True), function, lambda x: jnp.zeros_like(x, dtype), x)

    def between_barriers() -> Array:
        return varying(lax.optimization_barrier(function(lax.optimization_barrier(x))))

    return by_platform(in_a_branch, between_barriers)
