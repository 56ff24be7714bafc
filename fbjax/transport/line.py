"""Transport on the line, where the sorted coupling is optimal: between points, or from a normal."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from fbjax.basics.numerics import ratio
from fbjax.basics.tpu import ndtri
from fbjax.kernels import scan, with_tangent_of

# Up to this many cells a problem, branch-free overlaps beat a merge of the sorted masses.
_DENSE_CELLS = 4096
_INFINITY = 12.0  # no mass lies beyond it at any precision used here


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


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def cell_edges(probs: Array) -> Array:
    """The edges that cut the standard normal law into cells of these masses (last axis)."""
    below = jnp.cumulative_sum(probs, axis=-1, include_initial=True)
    above = jnp.cumulative_sum(probs[..., ::-1], axis=-1, include_initial=True)[..., ::-1]
    # Each edge comes from its nearer tail, which keeps its precision.
    tail = jnp.where(below < above, below, above)
    depth = jnp.where(tail > 1e-30, -ndtri(jnp.where(tail > 1e-30, tail, 0.5)), _INFINITY)
    return jnp.where(below < above, -depth, depth)


def _sorted_by(key: Array, *arrays: Array) -> list[Array]:
    order = jnp.argsort(key, axis=-1)
    return [jnp.take_along_axis(array, order, -1) for array in arrays]


def max_covariance(points: Array, probs: Array) -> Array:
    """The largest E[ε · Y] over couplings of a standard normal ε with Y on the points."""
    points, probs = _sorted_by(points, points, probs)
    return -(points * jnp.diff(_density(cell_edges(probs)), axis=-1)).sum(-1)


def normal_transport_cost(deviation: Array, points: Array, probs: Array, order: int) -> Array:
    """The optimal cost from N(0, deviation²) to the points (last axis)."""
    if order == 2:
        moments = deviation**2 + (probs * points**2).sum(-1)
        return moments - 2 * deviation * max_covariance(points, probs)
    points, probs = _sorted_by(points, points, probs)
    edges = cell_edges(probs)
    low, high = edges[..., :-1], edges[..., 1:]
    turn = jnp.clip(ratio(points, deviation, _INFINITY * jnp.sign(points)), low, high)
    signed_mass = 2 * ndtr(turn) - ndtr(low) - ndtr(high)
    signed_mean = 2 * _density(turn) - _density(low) - _density(high)
    return (points * signed_mass + deviation * signed_mean).sum(-1)
