"""Order-2 nested distances from a Gaussian process, to a tree or to another Gaussian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import constant, einsum, indices, matmul
from fbjax.distances.node_transport import (
    problems_of,
    sampled_work,
    transport_costs,
    whitened_noise,
)
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, exact, sampled
from fbjax.kernels import algorithm, blank_tables, kernel
from fbjax.kernels.batching import in_bounded_memory
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.processes.gaussians.linear import Linear
from fbjax.traversal.for_nodes import (
    Node,
    Tables,
    Visit,
    above_stages,
    for_nodes,
    in_tree,
    of_children,
)
from fbjax.traversal.futures import futures_of, live_probs
from fbjax.traversal.tiles import Work, tiles
from fbjax.trees.layout import branching_stages, parent_widths
from fbjax.trees.tree import Tree, parent_reach


@algorithm()
def gaussian_to_tree(dynamics: Linear, tree: Tree, key: Array) -> Distance:
    """Both paths are their mean plus one martingale increment a stage.

    Under a bicausal coupling, increments of different stages are orthogonal, so the squared
    distance is the means' gap plus one transport problem a node: from the innovation's effect on
    the future to the children's. Summing these small terms avoids cancellation in float32.
    """
    topology, dim, stages = tree.topology, dynamics.dim, branching_stages(tree.topology)
    futures = futures_of(_centred(tree, dynamics.mean))
    nodes = int(parent_widths(topology)[stages].sum())
    # The errors of many nodes' cells average out, so each can do with fewer samples.
    least = 4096 if nodes <= 1024 else 1024
    work = sampled_work(least) if dim > 1 else Work(8 * tree.stages, 20, rounding=finely)
    noise = {
        size: whitened_noise(key, power_of_two(max(least, 64 * size, 8 * dim)), dim, dynamics.dtype)
        for size in {batch.widest for batch in tiles(topology, stages, work)}
        if dim > 1
    }
    costs_of = in_bounded_memory(transport_costs, REPLICATES * least * nodes * (dim > 1))

    def transport(nodes: Node, children: Array, probs: Array, t: Array) -> Tables:
        problems = _problems(dynamics, t, nodes, children, probs)
        return {"costs": costs_of(problems, noise.get(nodes.widest))}

    rows, shape = above_stages("costs", topology)
    zeros = np.zeros(REPLICATES if noise else 1, dynamics.dtype)
    (blank,) = blank_tables((shape,), (zeros, zeros[0]))
    tables = {"futures": futures.mean, "probs": tree.probs, "costs": blank}
    reads = [of_children("futures", futures.first_row), in_tree("probs", topology)]
    visit = Visit(topology, stages, work)
    tables = for_nodes(transport, visit, tables, reads, [rows], "Transport at each node")
    return _summed(dynamics, tree, futures.ahead, *tables["costs"])


@kernel()
def _centred(tree: Tree, mean: Array) -> Tree:
    return dataclasses.replace(tree, values=tree.values - mean[:, None])


@kernel()
def _problems(dynamics: Linear, t: Array, nodes: Node, children: Array, probs: Array) -> tuple:
    return problems_of(dynamics.loading(t), children, jax.vmap(live_probs)(probs, nodes))


@kernel()
def _summed(dynamics: Linear, tree: Tree, ahead: Array, costs: Array, errors: Array) -> Distance:
    """With the means' gap, and the whole innovation of each stage that does not branch."""
    effects = lax.map(lambda t: (dynamics.loading(t) ** 2).sum(), indices(tree.stages))
    branches = np.isin(np.arange(tree.stages), branching_stages(tree.topology))
    reach = parent_reach(tree)[:, : costs.shape[1]]
    unresolved = (ahead[0] ** 2).sum() + jnp.where(branches, 0, effects).sum()
    costs = unresolved + einsum("tp,tpr->r", reach, costs)
    if len(costs) == 1:
        return exact(costs[0], 2)
    return sampled(costs, 2, "estimate", converged=(reach * errors).sum() < MASS_TOLERANCE)


@kernel()
def gaussian_to_gaussian(a: Linear, b: Linear) -> Distance:
    """At each stage, the best rotation of one innovation onto the other (a Procrustes problem)."""

    def residual(t: Array) -> Array:
        left, right = a.loading(t), b.loading(t)
        u, _, vt = jnp.linalg.svd(constant(einsum("tij,tik->jk", right, left)))
        return ((left - matmul(right, matmul(u, vt))) ** 2).sum()

    residuals = lax.map(residual, indices(a.stages))
    return exact(((a.mean - b.mean) ** 2).sum() + residuals.sum(), 2)
