"""Calling NumPy code from a compiled program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax


def on_host(
    function: Callable[..., Sequence[np.ndarray]],
    results: Sequence[jax.ShapeDtypeStruct],
    arrays: Sequence[Array],
    no_derivative: str,
) -> list[Array]:
    """Call a NumPy function of floats. Asking for its derivative raises `no_derivative`.

    The callback's thread may not have float64 switched on, so numbers travel as their bits.
    """
    kinds = [(x.dtype, x.shape) for x in arrays]
    as_bits = [jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize // 2), np.uint16) for x in results]

    def callback(*bits: Any) -> list[np.ndarray]:
        pairs = zip(bits, kinds, strict=True)
        floats = (np.ravel(np.asarray(x)).view(t).reshape(shape) for x, (t, shape) in pairs)
        found = function(*floats)
        return [
            np.asarray(x, result.dtype).ravel().view(np.uint16).reshape(sent.shape)
            for x, result, sent in zip(found, results, as_bits, strict=True)
        ]

    @jax.custom_jvp
    def call(*arrays: Array) -> list[Array]:
        bits = [lax.bitcast_convert_type(x, np.uint16) for x in arrays]
        jax.block_until_ready(bits)  # or the callback runs on XLA's pool, and can deadlock there
        found = jax.pure_callback(callback, as_bits, *bits, vmap_method="sequential")
        return [lax.bitcast_convert_type(x, y.dtype) for x, y in zip(found, results, strict=True)]

    @call.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        raise ValueError(no_derivative)

    return call(*arrays)
