"""The centres and masses of Lloyd's cells, and their derivatives.

The points are a fixed point of Lloyd's iteration, so they are differentiated implicitly. As they
and the samples move, weight flows across the cells' boundaries. The samples near a boundary
estimate that flow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import einsum, matmul, ratio, stage_cost
from fbjax.kernels.batching import kept
from fbjax.kernels.derivatives import damped_inverse
from fbjax.kernels.driver import take
from fbjax.kernels.nearest import cell_sums
from fbjax.transport.cells import bandwidths, boundary_density


class Clusters(NamedTuple):
    points: Array  # (B, k)
    cell: Array  # (N,)
    weights: Array  # (N,)
    live: Array  # (B,)


def pull(offsets: Array, softening: float) -> Array:
    """Weiszfeld's weights, under which the mean of the offsets is zero at the median."""
    return lax.rsqrt(stage_cost(offsets, 2) + softening**2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def centres_and_masses(
    softening: float | None, clusters: Clusters, samples: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Each cell's mean of `values`, or with a `softening` its median; its weight; and the gains."""
    points, cell, weights, _ = clusters
    force = weights * pull(samples - take(points, cell), softening) if softening else weights
    # Measured from one of its own samples, a cell that holds a single value gives it back exactly.
    member = cell == jnp.arange(len(points))[:, None]
    anchors = take(values, jnp.where(member, weights, -1).argmax(1))
    rows = [force[:, None] * (values - take(anchors, cell)), force[:, None], weights[:, None]]
    sums = cell_sums(jnp.concatenate(rows, axis=1), cell, len(points))
    return anchors + ratio(sums[:, :-2], sums[:, -2:-1]), sums[:, -1], jnp.zeros_like(weights)


@centres_and_masses.defjvp
def _jvp(softening: float | None, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (clusters, samples, values), (_, d_samples, d_values) = primals, tangents
    centres, mass, gain = centres_and_masses(softening, *primals)
    results = (*kept((centres, mass)), gain)
    points, cell, weights, live = clusters
    count, rank = points.shape

    offsets = samples - points[:, None]  # (B, N, k)
    costs = (offsets**2).sum(2)
    own = cell == jnp.arange(count)[:, None]
    others = jnp.where(own | ~live[:, None], jnp.inf, costs)
    runner_up = (others.argmin(0) == jnp.arange(count)[:, None]) & (live.sum() > 1)
    member = own.astype(weights.dtype)
    side = (member - runner_up) * (live.sum() > 1)  # who gains and who loses as a margin grows
    margin = -(side * costs).sum(0)
    # Both sides of a boundary estimate its flow, so each counts half.
    density = boundary_density(margin, bandwidths(margin, cell, count)) / 2

    # At the fixed point, each cell's weighted sum of pull × offset is zero. Differentiate that.
    pulls = pull(offsets, softening) if softening else jnp.ones_like(costs)
    force = member * weights * pulls
    lever = (side[..., None] * offsets).transpose(0, 2, 1).reshape(count * rank, -1)
    effect = jnp.repeat(pulls, rank, axis=0) * lever * weights
    stiffness = force.sum(1)
    slope = jnp.diag(jnp.repeat(stiffness, rank)) - 2 * matmul(effect * density, lever.T)
    d_margin = 2 * (matmul(side.T, points) * d_samples).sum(1)
    push = matmul(force, d_samples)
    if softening:  # a unit vector does not change along itself
        units = pulls[..., None] * offsets
        along = einsum("bn,bnk,bnl->bkl", force, units, units)
        slope -= einsum("bc,bkl->bkcl", jnp.eye(count, dtype=along.dtype), along).reshape(
            slope.shape
        )
        push -= einsum("bn,bnk->bk", force * (units * d_samples).sum(2), units)
    scale = jnp.repeat(ratio(1.0, stiffness), rank)
    push = push.ravel() + matmul(effect, density * d_margin)
    d_points = matmul(damped_inverse(scale[:, None] * slope), scale * push)
    flow = density * (d_margin + 2 * matmul(d_points, lever))

    d_force = side * weights * pulls * flow
    if softening:
        moved = d_samples - d_points.reshape(count, 1, rank)
        d_force -= force * pulls * (units * moved).sum(2)
    spread = values - results[0][:, None]
    d_sums = matmul(force, d_values) + (d_force[..., None] * spread).sum(1)
    d_centres = ratio(1.0, stiffness)[:, None] * d_sums
    return results, (d_centres, matmul(side, weights * flow), 2 * flow)
