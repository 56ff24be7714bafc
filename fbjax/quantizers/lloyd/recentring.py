"""Moving each node to the centre of the paths that reach it.

The forward pass treats a node as if its history were its own values. Here whole paths draw their
noise from the clouds that the nodes split, and so walk down the tree without looking ahead.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import indices, ratio, stage_cost
from fbjax.kernels import cell_sums, kernel, map_chunks, scan, take, with_tangent_of
from fbjax.kernels.batching import in_bounded_memory
from fbjax.processes.dynamics import Dynamics, paths_from_start, size_of
from fbjax.processes.sampling.noise import Cloud, noise_cloud
from fbjax.processes.sampling.sobol import reverse_bits, sobol_digits
from fbjax.quantizers.lloyd.centres import weiszfeld_weights
from fbjax.quantizers.lloyd.clustering import NoiseCells
from fbjax.trees.layout import first_children
from fbjax.trees.tree import Tree

# A node's value from the forward pass counts as this many paths, which steadies rare nodes.
_PRIOR_PATHS = 32
_MEDIAN_STEPS = 20
_QUANTILE_BITS = 16


def recentred(
    dynamics: Dynamics, tree: Tree, cells: list[NoiseCells], seed: Array, order: int, count: int
) -> Tree:
    """Move each node to the centre of those among `count` fresh paths that reach it."""
    clouds = [record.cloud for record in cells]
    clouds = clouds or [noise_cloud(seed, 4096, dynamics.noise_dim, dynamics.dtype)]
    # A stage that does not branch may draw from any cloud.
    used = np.reshape([record.first_row >= 0 for record in cells], (-1, tree.stages))
    source = np.arange(len(cells)) @ used.astype(int)
    draw = partial(_drawn_paths, dynamics, _sampling_tables(clouds), source, seed, count)
    elements = tree.stages * max(tree.dim, dynamics.noise_dim) + size_of(dynamics.start())
    return _move_to_centres(
        tree, cells, *map_chunks(draw, count, elements, "Simulating paths"), order
    )


@kernel("order")
def _move_to_centres(
    tree: Tree, cells: list[NoiseCells], samples: Array, paths: Array, order: int
) -> Tree:
    nodes, weights = _walk(tree, cells, samples.T, paths.dtype)
    nodes = nodes + np.arange(tree.stages, dtype=np.int32)[:, None] * tree.topology.scenarios
    prior, values = tree.values.reshape(-1, tree.dim), paths.swapaxes(0, 1).reshape(-1, tree.dim)
    centres = _centres(prior, values, nodes.ravel(), weights.ravel(), order)
    return dataclasses.replace(tree, values=centres.reshape(tree.values.shape))


def _walk(
    tree: Tree, cells: list[NoiseCells], samples: Array, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Return each path's nodes (T, n), and its weights there, which are 1 but for derivatives."""

    def look_up(record: NoiseCells, table: Array, t: Array, parent: Array, sample: Array) -> Array:
        first_row = take(record.first_row, t)
        used = first_row >= 0
        place = (jnp.where(used, first_row + parent, 0), jnp.where(used, sample, 0))
        return jnp.where(used, take(table, place), 0)

    def descend(parent: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, first_child, sample = stage
        ranks = (look_up(record, record.child, t, parent, sample) for record in cells)
        node = take(first_child, parent) + sum(rank.astype(np.int32) for rank in ranks)
        return node, node

    stages, roots = indices(tree.stages), jnp.zeros(samples.shape[1], np.int32)
    nodes = scan(descend, roots, (stages, first_children(tree.topology), samples))[1]
    weights = ones = jnp.ones(nodes.shape, dtype)
    for record in cells:
        if record.gain is not None:
            parents = jnp.concatenate([roots[None], nodes[:-1]])
            gains = look_up(record, record.gain, stages[:, None], parents, samples)
            weights = with_tangent_of(ones, weights + gains.cumsum(0))
    return nodes, weights


@kernel("count", "width")
def _drawn_paths(
    dynamics: Dynamics,
    tables: tuple[Array, Array, Array],
    source: Array,
    seed: Array,
    count: int,
    first: Array,
    width: int,
) -> tuple[Array, Array]:
    """Draw a sample of each stage's `source` cloud. Return their indices, and the paths."""
    quantiles, noise, starts = tables
    digits = sobol_digits(seed, first + indices(width), len(source), count)
    levels = (reverse_bits(digits) >> (32 - _QUANTILE_BITS)).astype(np.int32)
    samples = take(quantiles, (source, levels))
    return samples, paths_from_start(dynamics, take(noise, take(starts, source) + samples))


@kernel()
def _sampling_tables(clouds: list[Cloud]) -> tuple[Array, Array, Array]:
    """Return the clouds' quantile tables, all their noise, and where each cloud's begins."""
    starts = np.cumsum([0] + [len(cloud.weights) for cloud in clouds[:-1]], dtype=np.int32)
    noise = jnp.concatenate([cloud.noise for cloud in clouds])
    return jnp.stack(list(map(_quantile_table, clouds))), noise, jnp.asarray(starts)


def _quantile_table(cloud: Cloud) -> Array:
    """Tabulate the inverse distribution function, from evenly spaced levels to the samples."""
    # In this order the first coordinate is sorted, so that evenly spread draws stay so.
    by_value = np.argsort(reverse_bits(indices(len(cloud.weights)).astype(np.uint32)))
    mass = jnp.cumsum(take(cloud.weights, by_value))[:-1]
    levels = (jnp.arange(2**_QUANTILE_BITS, dtype=mass.dtype) + 0.5) / 2**_QUANTILE_BITS
    return take(by_value.astype(np.int32), jnp.searchsorted(mass, levels))


def _centres(prior: Array, values: Array, nodes: Array, weights: Array, order: int) -> Array:
    """Return the mean of the values at each node, or at order 1 their geometric median."""

    def by_node(rows: Array) -> Array:
        return cell_sums(rows, nodes, len(prior))

    offsets = values - take(lax.stop_gradient(prior), nodes)
    sums = by_node(jnp.concatenate([weights[:, None] * offsets, weights[:, None]], axis=1))
    sizes = sums[:, -1:]

    def blended(shift: Array) -> Array:
        """Shift the prior, as far as the node's paths outweigh it."""
        return prior + (lax.stop_gradient(prior) - prior + shift) * sizes / (sizes + _PRIOR_PATHS)

    if order == 2:
        return blended(ratio(sums[:, :-1], sizes))
    radius = by_node(stage_cost(offsets, 1))[:, None] / jnp.maximum(sizes, 1)
    softening = lax.stop_gradient(jnp.where(radius > 0, 0.1 * radius, 1))[nodes, 0]

    def weiszfeld(shift: Array, _: Array) -> tuple[Array, None]:
        pull = weights * softening * weiszfeld_weights(offsets - take(shift, nodes), softening)
        return by_node(pull[:, None] * offsets) / (by_node(pull)[:, None] + 1e-9), None

    step = in_bounded_memory(weiszfeld, _MEDIAN_STEPS * values.size)
    shift = scan(step, jnp.zeros_like(prior), np.arange(_MEDIAN_STEPS))[0]
    return blended(shift)
