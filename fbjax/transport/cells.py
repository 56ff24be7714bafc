"""Assigning samples to their nearest points, with derivatives for the moving cell boundaries.

Points are shaped (M, W, D) and samples (N, W, D), for W stages. Values always come from the hard
assignment. Derivatives add the mass that crosses a boundary, estimated from the samples near it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import path_cost, ratio, stage_cost, total
from fbjax.kernels.derivatives import with_tangent_of

# Samples whose margin is below this share of the mean margin count as near a boundary.
BANDWIDTH = 0.2


def _costs(point: Array, columns: Array, order: int) -> Array:
    """The path cost from one point (W, D) to each of the samples (W, D, N)."""
    if not 8 < point.size <= 40 or point.shape[1] == 1:
        return total(stage_cost(point[..., None] - columns, order, axis=1), 0)
    # Taken apart before the subtraction, the coordinates fuse into one pass with no temporary.
    squares: list[Any] = [
        sum((z - x) ** 2 for z, x in zip(jnp.unstack(zs), jnp.unstack(xs), strict=True))
        for zs, xs in zip(point, columns, strict=True)
    ]
    return functools.reduce(jnp.add, squares if order == 2 else map(jnp.sqrt, squares))


def nearest(
    points: Array, samples: Array, order: int, live: Array | None = None, but: Array | None = None
) -> Array:
    """Each sample's nearest `live` point, other than its entry in `but`. Ties go to the first."""
    points = lax.stop_gradient(points)
    # With samples on the last axis and a scan over points, the inner loop is pure SIMD.
    columns = lax.optimization_barrier(jnp.moveaxis(lax.stop_gradient(samples), 0, -1))
    count = len(points)
    integer = jnp.int64 if samples.dtype == jnp.float64 else jnp.int32
    index_mask = (1 << (count - 1).bit_length()) - 1
    packed = integer == jnp.int64 or count <= 1024

    def closer(best: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, None]:
        point, index, alive = item
        cost = _costs(point, columns, order)
        cost = jnp.where(alive if but is None else alive & (but != index), cost, jnp.inf)
        # Non-negative floats sort like their bits, so one minimum can carry the index too.
        bits = lax.bitcast_convert_type(cost, integer)
        if packed:
            return (jnp.minimum(best[0], (bits & ~index_mask) | index), best[1]), None
        return (jnp.minimum(best[0], bits), jnp.where(bits < best[0], index, best[1])), None

    start = (jnp.full(len(samples), jnp.iinfo(integer).max), jnp.zeros(len(samples), integer))
    start = jax.tree.map(lambda x: x.astype(integer), start)
    items = (
        points,
        jnp.arange(count, dtype=integer),
        jnp.ones(count, bool) if live is None else live,
    )
    unroll = max(1, min(count, 10, 72 // points[0].size))
    key, index = lax.scan(closer, start, items, unroll=unroll)[0]
    return lax.optimization_barrier((key & index_mask if packed else index).astype(jnp.int32))


def crossing_rate(margin: Array, bandwidth: Array) -> Array:
    """Zero, with the derivative of the share of a sample that its cell gains as `margin` grows.

    The kernel on [0, 1] has mass 1 and mean 0, so its bias is of second order in the bandwidth.
    """
    bandwidth = lax.stop_gradient(bandwidth)
    u = jnp.minimum(ratio(jnp.abs(lax.stop_gradient(margin)), bandwidth, 1), 1)
    # An exact tie marks duplicate points, between which there is no boundary to move.
    kernel = jnp.where(u > 0, ratio((1 - u) * (6 - 12 * u), bandwidth), 0)
    return with_tangent_of(jnp.zeros_like(margin), kernel * margin)


class Cells(NamedTuple):
    """Each sample's cell and, for derivatives, its runner-up and the flow between the two."""

    best: Array
    cells: int
    dtype: Any
    second: Array | None = None
    flow: Array | None = None

    @classmethod
    def from_margins(cls, best: Array, second: Array, margin: Array, cells: int) -> "Cells":
        # Each cell has its own bandwidth, drawn toward the common one where samples are few.
        size = jax.ops.segment_sum(jnp.ones_like(margin), best, cells)
        typical = (jax.ops.segment_sum(margin, best, cells) + 32 * margin.mean()) / (size + 32)
        # Both sides of a boundary estimate its flow, so each counts half.
        flow = crossing_rate(margin, BANDWIDTH * typical[best]) / 2
        return cls(best, cells, margin.dtype, second, flow)

    def sum(self, feature: Callable[[Array], Array]) -> Array:
        """The sum over each cell of `feature(cell)`, which gives a row for each sample."""
        own = feature(self.best)
        hard = jax.ops.segment_sum(own, self.best, self.cells)
        if self.second is None or self.flow is None:
            return hard
        flow = self.flow.reshape(-1, *[1] * (own.ndim - 1))
        gained = jax.ops.segment_sum(own + flow * lax.stop_gradient(own), self.best, self.cells)
        lost = flow * lax.stop_gradient(feature(self.second))
        return with_tangent_of(hard, gained - jax.ops.segment_sum(lost, self.second, self.cells))

    def sizes(self) -> Array:
        return self.sum(lambda _: jnp.ones(len(self.best), self.dtype))


def fixed_cells(points: Array, samples: Array, order: int, live: Array) -> Cells:
    """Cells without their boundary flow, for loops that are never differentiated."""
    return Cells(nearest(points, samples, order, live), len(points), samples.dtype)


def moving_cells(points: Array, samples: Array, order: int, live: Array) -> Cells:
    best = nearest(points, samples, order, live)
    second = nearest(points, samples, order, live, but=best)
    return cells_at(points, samples, order, best, second)


def cells_at(points: Array, samples: Array, order: int, best: Array, second: Array) -> Cells:
    margin = path_cost(points[second] - samples, order) - path_cost(points[best] - samples, order)
    return Cells.from_margins(best, second, margin, len(points))


def counted_probs(sizes: Array, prior: Array) -> Array:
    """Sibling probabilities (last axis) from cell sizes. An empty cell keeps its prior share."""
    filled = sizes > 0
    share = total(jnp.where(filled, prior, 0))[..., None]
    return jnp.where(filled, share * ratio(sizes, total(sizes)[..., None]), prior)
