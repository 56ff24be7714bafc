"""Checks of arrays. Values are checked where they are concrete; shapes under `jit` too."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Numbers = ArrayLike | Sequence[Any]  # an array, a number, or nested lists of them

PROBABILITY_TOLERANCE = 2e-6


def is_concrete(*trees: object) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def real_arrays(**named: Any) -> list[Any]:
    """Check for finite arrays, and give them one dtype. Unplaced concrete ones become NumPy's."""
    arrays = []
    for name, value in named.items():
        try:
            array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "fiu":
            raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
        if is_concrete(array) and not np.isfinite(array).all():
            where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
            raise ValueError(
                f"{name} holds NaN or infinity at index {where}. Replace or remove that value."
            )
        placed = is_concrete(value) and getattr(value, "committed", False)
        arrays.append(value if placed else array)
    # Python numbers and lists carry no precision of their own, so they follow the arrays.
    typed = [v.dtype for v in named.values() if getattr(v, "dtype", np.dtype(int)).kind == "f"]
    dtype = np.result_type(*typed, np.float32) if typed else float
    return [array.astype(jax.dtypes.canonicalize_dtype(dtype)) for array in arrays]


def checked_sizes(scale: Numbers, shape: tuple[int, ...]) -> Any:
    """Check a `scale` of numbers, and expand it to (T, D)."""
    (sizes,) = real_arrays(scale=scale)
    sizes = sizes[:, None] if shape[1] == 1 and sizes.shape == shape[:1] else sizes
    if sizes.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"scale must have a number for each variable, {shape[1:]}, or for each stage and "
            f"variable, {shape}. It is shaped {sizes.shape}."
        )
    if is_concrete(sizes) and sizes.min() <= 0:
        raise ValueError(f"scale divides the values, so it must be positive, not {sizes.min():g}.")
    return sizes * np.ones(shape, sizes.dtype)


def check_order(order: int) -> None:
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")


def checked_key(key: jax.Array | int | None) -> jax.Array:
    """Check for one JAX random key, typed or raw. An integer is a seed, and None the seed 0."""
    key = 0 if key is None else key
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**32:
        return jax.random.key(np.uint32(key))
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape) == 1):
        raise ValueError(
            f"key must be one JAX random key, such as jax.random.key(0), or a seed from 0 to "
            f"2**32 - 1, not {key!r}. For several keys, use jax.vmap."
        )
    return cast(jax.Array, key)


def check_variable_order(a: object, b: object) -> None:
    """Trees, processes and paths that name the same variables must list them alike."""
    ours, theirs = (getattr(x, "variable_names", None) for x in (a, b))
    if ours and theirs and ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(
            f"The variables come in different orders: {ours} and {theirs}. Build both from "
            "columns or files in one order."
        )
