"""Transport between points on the line, where the sorted coupling is optimal."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.kernels import scan, with_tangent_of

# Up to this many cells a problem, branch-free overlaps beat a merge of the sorted masses.
_DENSE_CELLS = 4096


def cumulative(probs: Array) -> Array:
    """Running sums over the first axis that never decrease and end at exactly 1."""
    sums = scan(lambda s, p: (s + p, s + p), jnp.zeros_like(probs[0]), probs)[1]
    sums = sums / sums[-1]
    return with_tangent_of(jnp.where(sums == sums[-1], 1, jnp.minimum(sums, 1)), sums)


def line_costs(x: Array, ends_x: Array, y: Array, ends_y: Array, order: int) -> Array:
    """The cost (P, Q) between each of P laws and each of Q others.

    The laws are sorted points and their cumulative masses, shaped (m, P) and (n, Q).
    """
    if len(x) * len(y) > _DENSE_CELLS:
        pairs = jax.vmap(jax.vmap(_merged, (None, None, 1, 1, None)), (1, 1, None, None, None))
        return pairs(x, ends_x, y, ends_y, order)
    starts_x, starts_y = (jnp.pad(ends[:-1], [(1, 0), (0, 0)]) for ends in (ends_x, ends_y))

    def add_row(cost: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        point, start, end = (part[:, None] for part in row)

        def add_cell(cost: Array, cell: tuple[Array, ...]) -> tuple[Array, None]:
            overlap = jnp.minimum(end, cell[2]) - jnp.maximum(start, cell[1])
            return cost + jnp.maximum(overlap, 0) * jnp.abs(point - cell[0]) ** order, None

        return scan(add_cell, cost, (y, starts_y, ends_y), unroll=min(len(y), 10))[0], None

    zero = jnp.zeros((x.shape[1], y.shape[1]), x.dtype)
    return scan(add_row, zero, (x, starts_x, ends_x), unroll=len(x) * len(y) <= 25)[0]


def _merged(x: Array, ends_x: Array, y: Array, ends_y: Array, order: int) -> Array:
    ends = jnp.sort(jnp.concatenate([ends_x, ends_y]))
    gap = x[jnp.searchsorted(ends_x, ends)] - y[jnp.searchsorted(ends_y, ends)]
    return (jnp.diff(ends, prepend=0) * jnp.abs(gap) ** order).sum()
