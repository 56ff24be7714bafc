"""Summing samples by cell.

A CPU scatters them. On a GPU that would make thousands of threads queue for a few addresses, and
add in an order that changes from run to run.
"""

import jax.numpy as jnp
from jax import Array, lax

from fbjax.basics.numerics import segment_sum
from fbjax.kernels.derivatives import with_tangent_of
from fbjax.kernels.devices import MASKED_CELLS, by_platform
from fbjax.kernels.loops import repeat


def cell_sums(rows: Array, cell: Array, count: int) -> Array:
    """The sum of the samples' rows (N, ...) in each of `count` cells."""

    def without_atomics() -> Array:
        flat = rows.reshape(len(rows), -1)
        sums = (_masked if count <= MASKED_CELLS else _sorted)(flat, cell, count)
        return sums.reshape(count, *rows.shape[1:])

    return by_platform(lambda: segment_sum(rows, cell, count), without_atomics)


def _masked(rows: Array, cell: Array, count: int) -> Array:
    member = cell == jnp.arange(count, dtype=cell.dtype)[:, None, None]
    return jnp.where(member, rows.T, 0).sum(2)


def _sorted(rows: Array, cell: Array, count: int) -> Array:
    """Within each run of one cell, add rows that lie 1, 2, 4, ... back. The last has the sum."""
    places = jnp.arange(len(rows), dtype=jnp.int32)
    runs, order = lax.sort((jnp.asarray(cell), places), num_keys=1)

    def double(step: Array, sums: Array) -> Array:
        before = places - (1 << step)
        same = (before >= 0) & (runs[before.clip(0)] == runs)
        return sums + jnp.where(same[:, None], sums[before.clip(0)], 0)

    sums = repeat(double, lax.stop_gradient(jnp.asarray(rows))[order], (len(rows) - 1).bit_length())
    last = jnp.where(jnp.diff(runs, append=count) > 0, runs, count + places)
    ends = jnp.zeros((count, rows.shape[1]), rows.dtype)
    ends = ends.at[last].set(sums, mode="drop", unique_indices=True)
    return with_tangent_of(ends, segment_sum(rows, cell, count))  # whose transpose only reads
