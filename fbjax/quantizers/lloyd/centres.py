"""The centres and masses of Lloyd's cells, and their derivatives.

The points are a fixed point of Lloyd's iteration, so they are differentiated implicitly. As they
and the samples move, weight flows across the cells' boundaries. The samples near a boundary
estimate that flow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import einsum, matmul, ratio, stage_cost
from fbjax.kernels import cell_sums, saved, take
from fbjax.kernels.derivatives import damped_inverse
from fbjax.transport.cells import BANDWIDTH, boundary_density


class Clusters(NamedTuple):
    points: Array  # (B, k)
    cell: Array  # (N,)
    weights: Array  # (N,)
    live: Array  # (B,)


def weiszfeld_weights(offsets: Array, softening: Array | float) -> Array:
    """The weights 1 / √(‖x − z‖² + ε²), under which the mean of x − z is zero at the median z."""
    return (stage_cost(offsets, 2) + softening**2) ** -0.5


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def centres_and_masses(
    softening: float | None, clusters: Clusters, samples: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Return each cell's centre of `values`, each cell's weight, and each sample's `Split.gain`.

    The centre is the mean, or with a `softening` the median.
    """
    points, cell, weights, _ = clusters
    pulls = weiszfeld_weights(samples - take(points, cell), softening) if softening else 1.0
    force = weights * pulls

    @jax.jit  # so that both calls share one trace
    def sums_of(rows: Array) -> Array:
        columns = [force[:, None] * rows, force[:, None], weights[:, None]]
        return cell_sums(jnp.concatenate(columns, axis=1), cell, len(points))

    # Measured from a first estimate, a cell that holds a single value gives it back exactly.
    sums = sums_of(values)
    rough = ratio(sums[:, :-2], sums[:, -2:-1], values[0])
    sums = sums_of(values - take(rough, cell))
    no_gain = jnp.where(cell < 0, weights, 0)  # read from the cells, so that `vmap` batches it
    return rough + ratio(sums[:, :-2], sums[:, -2:-1]), sums[:, -1], no_gain


@centres_and_masses.defjvp
def _jvp(softening: float | None, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (clusters, samples, values), (_, d_samples, d_values) = primals, tangents
    centres, mass, gain = centres_and_masses(softening, *primals)
    both = saved(jnp.concatenate([centres, mass[:, None]], axis=1))
    centres, mass = both[:, :-1], both[:, -1]
    points, weights = clusters.points, clusters.weights
    count, rank = points.shape
    offsets = samples.T - points[..., None]  # (B, k, N)
    member, side, density = boundaries(clusters, (offsets**2).sum(1), mass)

    # At the fixed point, each cell's weighted sum of pull × offset is zero. Differentiate that.
    pulls = weiszfeld_weights(offsets.mT, softening) if softening else 1.0
    force = member * weights * pulls
    share = ratio(1.0, force.sum(1) if softening else mass)[:, None]
    # How a sample's margin grows as the points move, and how its crossing moves them.
    lever = 2 * (side[:, None] * offsets).reshape(count * rank, -1)
    effect = ((share * side * weights * pulls * density)[:, None] * offsets).reshape(lever.shape)
    slope = np.eye(count * rank, dtype=points.dtype) - matmul(effect, lever.T)
    push = matmul(share * force, d_samples)
    if softening:  # a unit vector does not change along itself
        units = pulls[:, None] * offsets  # type: ignore[index]
        blocks = jnp.eye(count, dtype=points.dtype)
        along = einsum("bc,bn,bkn,bln->bkcl", blocks, share * force, units, units)
        slope -= along.reshape(slope.shape)
        push -= einsum("bn,bkn->bk", share * force * (units * d_samples.T).sum(1), units)
    d_margin = 2 * (matmul(side.T, points) * d_samples).sum(1)
    d_points = matmul(damped_inverse(slope), push.ravel() + matmul(effect, d_margin))
    flow = density * (d_margin + matmul(d_points, lever))

    d_force = side * weights * pulls * flow
    if softening:
        moved = d_samples.T - d_points.reshape(count, rank, 1)
        d_force -= force * pulls * (units * moved).sum(1)
    d_sums = matmul(force, d_values) + (d_force[..., None] * (values - centres[:, None])).sum(1)
    return (centres, mass, gain), (share * d_sums, matmul(side, weights * flow), 2 * flow)


def boundaries(clusters: Clusters, costs: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Describe each sample's nearest boundary, given the costs (B, N).

    Return the indicator of its cell (B, N), that minus the indicator of its second nearest cell,
    and its share in the density at their boundary (N,).
    """
    _, cell, weights, live = clusters
    index = np.arange(len(live), dtype=np.int32)[:, None]
    others = jnp.where((cell == index) | ~live[:, None], jnp.inf, costs)
    member = (cell == index).astype(weights.dtype)
    runner_up = (others.argmin(0).astype(np.int32) == index).astype(weights.dtype)
    side = jnp.where(live[1:].any(), member - runner_up, 0)
    margin = -(side * costs).sum(0)
    # Each cell has a typical margin, drawn toward the common one where samples are few. A
    # boundary takes its bandwidth from both sides, so that the kernel does not jump there.
    sums, prior = matmul(member, weights * margin), 32 / len(weights)
    common = ratio(1.0, matmul(mass, ratio(mass, sums)))  # harmonic, as one cell may lie far off
    narrowness = ratio(mass + prior, sums + prior * common)
    bandwidth = ratio(2 * BANDWIDTH, matmul(narrowness, abs(side)))
    # Both sides of a boundary estimate its flow, so each counts half.
    return member, side, boundary_density(margin, bandwidth) / 2
