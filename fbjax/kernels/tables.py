"""Reading, writing, padding and cutting the rows of tables."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Result
from fbjax.kernels.compiling import is_plain_call, kernel, to_device
from fbjax.kernels.devices import device

NOWHERE = 2**30  # the first of the rows that no table has


def take(tables: Any, rows: Any) -> Any:
    """Read rows of each array in a pytree. They must be in range, as nothing checks them."""

    def read(table: Any) -> Array:
        flat, index = _flattened(jnp.asarray(table), rows)
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return flat.at[index].get(**unchecked)

    return jax.tree.map(read, tables)


@kernel("width")
def some_rows(tables: Result, first: Array, width: int) -> Result:
    """Read `width` rows from `first` on. The last row stands in for those beyond it."""
    rows = first + np.arange(width, dtype=np.int32)
    return jax.tree.map(lambda table: take(table, jnp.minimum(rows, len(table) - 1)), tables)


def put(tables: Result, rows: Any, new: Any, where: Any = None) -> Result:
    """Write distinct rows of each array. Padding, which `where` leaves out, goes `NOWHERE`.

    `rows` is an index array, or a tuple of them for several axes.
    """

    def write(table: Array, values: Array) -> Array:
        flat, index = _flattened(jnp.asarray(table), rows)
        if where is not None:
            shape = jnp.broadcast_shapes(jnp.shape(index), jnp.shape(where))
            apart = jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            index = jnp.where(where, _as_index(index), NOWHERE + apart)
        dropping: Any = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
        return flat.at[index].set(values.astype(table.dtype), **dropping).reshape(table.shape)

    return jax.tree.map(write, tables, new)


def _flattened(table: Array, index: Any) -> tuple[Array, Any]:
    """One index for several axes, since stacking their indices would compile a pass of its own."""
    if not isinstance(index, tuple) or any(isinstance(i, slice) for i in index):
        return table, index
    row = _as_index(index[0])
    for size, entry in zip(table.shape[1:], index[1:], strict=False):
        row = row * size + _as_index(entry)
    return merged_axes(table, len(index)), row


def _as_index(entry: Any) -> Any:
    return entry if isinstance(entry, int) else entry.astype(np.int32)


def merged_axes(table: Array, count: int) -> Array:
    return table.reshape(math.prod(table.shape[:count]), *table.shape[count:])


def moves_on_the_host() -> bool:
    """Whether NumPy should lay tables out. It shares a CPU's memory, and compiles nothing."""
    return is_plain_call() and not device().is_accelerator


def blank_tables(shapes: tuple[tuple[int, ...], ...], *examples: Any) -> tuple[Any, ...]:
    """For each example, tables with these leading axes, which hold it in every row."""
    if not moves_on_the_host():
        return _blank_tables(shapes, *examples)

    def filled(example: Any, shape: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *np.shape(x))), example)

    return to_device(tuple(map(filled, examples, shapes)))


@kernel("shapes")
def _blank_tables(shapes: tuple[tuple[int, ...], ...], *examples: Any) -> tuple[Any, ...]:
    return tuple(map(repeated, examples, shapes))


def repeated(example: Result, shape: tuple[int, ...]) -> Result:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, *jnp.shape(x))), example)


def padded_to(array: Any, *sizes: int, mode: Any = "constant") -> Any:
    """Pad an array's leading axes. The host pads a concrete one, so that nothing compiles."""
    widths = [(0, size - own) for size, own in zip(sizes, array.shape, strict=False)]
    widths += [(0, 0)] * (array.ndim - len(sizes))
    if not np.any(widths):
        return array
    if not is_concrete(array):
        return jnp.pad(array, widths, mode)
    return to_device(np.pad(np.asarray(array), widths, mode), beside=array)


def part_of(array: Any, *index: slice) -> Any:
    if not is_concrete(array):
        return array[index]
    return to_device(np.asarray(array)[index], beside=array)
