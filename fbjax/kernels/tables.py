"""Reading and writing the rows of a tile, in NumPy or in a staged program."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbjax._numerics import array_module
from fbjax.kernels.staging import backend

Result = TypeVar("Result")


def take(tables: Result, rows: Any) -> Result:
    """Rows of each array in a pytree. They must be in range, as nothing is compiled to check."""

    def read(table: Any) -> Array:
        if array_module(table, *jax.tree.leaves(rows)) is np:
            return table[rows]
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return jnp.asarray(table).at[rows].get(**unchecked)

    return jax.tree.map(read, tables)


def put(
    tables: Result, rows: Any, new: Result, where: ArrayLike, spare_row: bool = False
) -> Result:
    """Write distinct rows of each array, except the padding. NumPy arrays change in place.

    `rows` is an index array, or a tuple of them for several axes, shaped like `where`. If the
    tables end in a `spare_row`, padding goes there, and no test of bounds is compiled.
    """
    axes = rows if isinstance(rows, tuple) else (rows,)

    def write(table: Any, values: Any) -> Array:
        if isinstance(table, np.ndarray):
            *index, mask = np.broadcast_arrays(*axes, where)
            table[tuple(i[mask] for i in index)] = values[mask]
            return table  # type: ignore[return-value]
        outside = (jnp.where(where, axes[0], len(table) - spare_row), *axes[1:])
        mode = "promise_in_bounds" if spare_row else "drop"
        dropping: Any = {"mode": mode, "unique_indices": True, "wrap_negative_indices": False}
        return table.at[outside].set(values.astype(table.dtype), **dropping)

    return jax.tree.map(write, tables, new)


def blank_tables(rows: int, example: Result) -> Result:
    """For each array of `example`, a table that holds it in every row."""
    xp = backend()
    return jax.tree.map(lambda x: xp.repeat(xp.asarray(x)[None], rows, axis=0), example)
