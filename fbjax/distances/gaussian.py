"""Order-2 nested distances from a Gaussian process, to a tree or to another Gaussian."""

import dataclasses

import numpy as np
from jax import Array

from fbjax._numerics import constant, einsum, indices, matmul
from fbjax.distances.innovations import node_costs, sampled_work, whitened_noise
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, exact, sampled
from fbjax.kernels.batching import in_bounded_memory
from fbjax.kernels.loops import scan
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.kernels.staging import algorithm, backend
from fbjax.kernels.tables import take
from fbjax.processes.linear import Linear
from fbjax.trees.futures import futures_of, sibling_probs
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.tiles import Tile, Work, by_shape, tiles
from fbjax.trees.tree import Tree, parent_reach


@algorithm()
def gaussian_to_tree(dynamics: Linear, tree: Tree, key: Array) -> Distance:
    """Both paths are their mean plus one martingale increment a stage.

    Under a bicausal coupling, increments of different stages are orthogonal, so the squared
    distance is the means' gap plus one transport problem a node: from the innovation's effect on
    the future to the children's. Summing these small terms avoids cancellation in float32.
    """
    xp, dim, stages = backend(), dynamics.dim, branching_stages(tree.topology)
    futures = futures_of(dataclasses.replace(tree, values=tree.values - dynamics.mean[:, None]))
    reach, nodes = parent_reach(tree), int(parent_widths(tree.topology)[stages].sum())
    effects = scan(
        lambda _, t: (None, (dynamics.loading(t) ** 2).sum()), None, indices(tree.stages)
    )
    unfollowed = xp.where(np.isin(np.arange(tree.stages), stages), 0, effects[1]).sum()
    cost = (futures.overall**2).sum() + unfollowed

    # The errors of many nodes' cells average out, so each can do with fewer samples.
    least = 4096 if nodes <= 1024 else 1024
    work = sampled_work(least) if dim > 1 else Work(8 * tree.stages, 20, rounding=finely)
    batches = tiles(tree.topology, stages, work)
    noise = {
        size: whitened_noise(key, power_of_two(max(least, 64 * size, 8 * dim)), dynamics)
        for size in {batch.live.shape[-1] for batch in batches}
        if dim > 1
    }
    costs_of = in_bounded_memory(node_costs, REPLICATES * least * nodes * (dim > 1))

    def weighted_costs(_: None, tile: Tile) -> tuple[None, tuple[Array, Array]]:
        children = take(futures.mean, futures.first_row[tile.t] + tile.members)
        probs, samples = sibling_probs(tree, tile), noise.get(tile.live.shape[-1])
        costs, errors = costs_of(dynamics.loading(tile.t), children, probs, samples)
        weights = xp.where(tile.real, reach[tile.t, tile.parents], 0)
        return None, (matmul(weights, costs), matmul(weights, errors))

    costs, misplaced = cost[None], 0 * cost
    for batch in by_shape(batches):
        parts, errors = scan(weighted_costs, None, batch, task="Transport at each node")[1]
        costs, misplaced = costs + parts.sum(0), misplaced + errors.sum()
    if not noise:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=misplaced < MASS_TOLERANCE)


@algorithm()
def gaussian_to_gaussian(a: Linear, b: Linear) -> Distance:
    """At each stage, the best rotation of one innovation onto the other (a Procrustes problem)."""

    def residual(_: None, t: Array) -> tuple[None, Array]:
        left, right = a.loading(t), b.loading(t)
        u, _, vt = backend().linalg.svd(constant(einsum("tij,tik->jk", right, left)))
        return None, ((left - matmul(right, matmul(u, vt))) ** 2).sum()

    residuals = scan(residual, None, indices(a.stages))[1]
    return exact(((a.mean - b.mean) ** 2).sum() + residuals.sum(), 2)
