"""The inner loops of every quantizer: finding each sample's nearest point, and summing by cell."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import indices, path_cost, segment_sum, stage_cost, total
from fbjax.kernels.derivatives import with_tangent_of
from fbjax.kernels.devices import MASKED_CELLS, by_platform
from fbjax.kernels.loops import repeat, scan


def _square_gap(z: Array, x: Array) -> Array:
    return (z - x) ** 2


def _costs(point: Array, columns: Array, order: int) -> Array:
    """The path cost from one point (W, D) to each of the samples (W, D, N)."""
    if not 8 < point.size <= 40 or point.shape[1] == 1:
        return total(stage_cost(point[..., None] - columns, order, axis=1), 0)
    # Taken apart before the subtraction, the coordinates fuse into one pass with no temporary.
    squares: list[Array] = [
        functools.reduce(jnp.add, map(_square_gap, jnp.unstack(zs), jnp.unstack(xs)))
        for zs, xs in zip(point, columns, strict=True)
    ]
    return functools.reduce(jnp.add, squares if order == 2 else map(jnp.sqrt, squares))


def nearest(
    points: Array,
    samples: Array,
    order: int,
    live: Array | None = None,
    but: Array | None = None,
    unrolled: bool = False,
) -> Array:
    """Each sample's nearest `live` point, other than its entry in `but`. Ties go to the first.

    Points are shaped (M, W, D) and samples (N, W, D). `unrolled` runs faster and compiles slower.
    """
    points, samples = lax.stop_gradient((points, samples))
    live = jnp.ones(len(points), bool) if live is None else live

    def in_a_loop() -> Array:
        return _point_by_point(points, as_columns(samples), order, live, but, unrolled)

    def all_at_once() -> Array:
        costs = path_cost(points[:, None] - samples, order)
        index = indices(len(points))[:, None]
        allowed = live[:, None] if but is None else live[:, None] & (index != but.astype(np.int32))
        return jnp.where(allowed, costs, jnp.inf).argmin(0).astype(jnp.int32)

    return by_platform(in_a_loop, all_at_once)


def _point_by_point(
    points: Array, columns: Array, order: int, live: Array, but: Array | None, unrolled: bool
) -> Array:
    count, samples = len(points), columns.shape[-1]
    integer = jnp.int64 if columns.dtype == jnp.float64 else jnp.int32
    index_mask = (1 << (count - 1).bit_length()) - 1
    packed = integer == jnp.int64 or count <= 1024

    def closer(best: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, None]:
        point, index, alive = item
        cost = _costs(point, columns, order)
        allowed = alive if but is None else alive & (but.astype(integer) != index)
        cost = jnp.where(allowed, cost, jnp.inf)
        # Non-negative floats sort like their bits, so one minimum can carry the index too.
        bits = lax.bitcast_convert_type(cost, integer)
        if packed:
            return (jnp.minimum(best[0], (bits & ~index_mask) | index), best[1]), None
        return (jnp.minimum(best[0], bits), jnp.where(bits < best[0], index, best[1])), None

    start = (jnp.full(samples, jnp.iinfo(integer).max), jnp.zeros(samples, integer))
    start = jax.tree.map(lambda x: x.astype(integer), start)
    items = (points, jnp.arange(count, dtype=integer), live)
    unroll = max(1, min(count, 10, 72 // points[0].size)) if unrolled else 1
    key, index = scan(closer, start, items, unroll=unroll)[0]
    return lax.optimization_barrier((key & index_mask if packed else index).astype(jnp.int32))


def as_columns(samples: Array) -> Array:
    """Store the samples on the last axis, where the loops over them are pure SIMD."""
    return lax.optimization_barrier(jnp.moveaxis(lax.stop_gradient(samples), 0, -1))


def _point_costs(points: Array, columns: Array, count: int) -> Array:
    """Squared distances (B, count) from points (B, k) to the first samples of (k, N)."""
    if len(columns) <= 20:
        gaps = (_square_gap(points[:, i, None], columns[i, :count]) for i in range(len(columns)))
        return functools.reduce(operator.add, gaps)
    return _square_gap(points[..., None], columns[:, :count]).sum(1)


def nearest_point(points: Array, columns: Array, live: Array, count: int) -> tuple[Array, Array]:
    """The nearest `live` point of (B, k) to each of `count` samples (k, N), and its squared gap.

    Runs of samples take turns to break ties, so equal points share their samples.
    """
    bits = (len(points) - 1).bit_length()
    mask, run = (1 << bits) - 1, max(0, (count - 1).bit_length() - bits)

    def search(precision: DTypeLike) -> tuple[Array, Array]:
        integer = np.int64 if precision == np.float64 else np.int32
        turn = (np.arange(count) >> run).astype(integer)
        costs = _point_costs(points, columns, count).astype(precision).view(integer)
        keys = (costs & ~mask) | (jnp.arange(len(points), dtype=integer)[:, None] ^ turn)
        keys = jnp.where(live[:, None], keys, np.iinfo(integer).max)
        key = by_platform(lambda: _smallest_in_parts(keys), lambda: smallest(keys))
        gaps = (key & ~mask).view(precision).astype(columns.dtype)
        return ((key & mask) ^ turn).astype(np.int32), gaps

    if columns.dtype == np.float32:
        return search(columns.dtype)
    # A TPU cannot read the bits of a float64.
    return by_platform(lambda: search(np.float64), lambda: search(np.float32))


def _smallest_in_parts(x: Array) -> Array:
    """The minimum in parts, since one reduction over four or more coordinates stays scalar."""
    parts = jnp.array_split(lax.optimization_barrier(x), min(len(x), 12))
    return functools.reduce(jnp.minimum, map(smallest, parts))


def smallest(x: Array) -> Array:
    """The minimum over the first axis. A custom reducer keeps XLA on its vectorised loops."""
    top = jnp.inf if jnp.issubdtype(x.dtype, jnp.floating) else jnp.iinfo(x.dtype).max
    return lax.reduce(x, np.array(top, x.dtype), lambda p, q: lax.select(p < q, p, q), (0,))


def cell_sums(rows: Array, cell: Array, count: int) -> Array:
    """The sum of the samples' rows (N, ...) in each of `count` cells.

    A CPU scatters them. On a GPU that would make thousands of threads queue for a few addresses,
    and add in an order that changes from run to run.
    """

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
