"""The nested method for any process driven by independent noise."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import root, stage_cost, total
from fbjax.couplings.noise_walk import future_noise, rollouts, walk
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import Process
from fbjax.quantizers.forward import lloyd_tree
from fbjax.quantizers.methods import Nested
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, stage_probs, stage_values, with_stages

# A node's value from the forward pass counts as this many paths, which steadies rare nodes.
_PRIOR_PATHS = 64
_MEDIAN_STEPS = 20


def nested_tree(
    process: Process, topology: Topology, seed: Array, order: int, method: Nested
) -> Tree:
    later_seed, forward_seed, walk_seed = seeds.split(seed, 3)
    extend, later = process._dynamics(), future_noise(later_seed, process)

    def outlook(history: Array, noise: Array) -> Array:
        """What each noise value means for the future: its mean path, and the spread around it."""
        paths = jax.vmap(lambda fresh: rollouts(extend, history, fresh, later))(noise)
        if paths.shape[2] == 1:
            return paths[:, 0]
        mean = total(paths, 1) / paths.shape[1]
        spread = root(total((paths - mean[:, None])[:, :, 1:] ** 2, 1) / paths.shape[1], 2)
        # A spread matters only as far as later branching can follow it.
        children = Groups(topology, len(history) + 1).sizes.mean()
        followed = float(1 - children ** (-2 / process.dim)) ** 0.5
        return jnp.concatenate([mean, followed * spread], axis=1) if followed else mean

    tree = lloyd_tree(process, topology, forward_seed, order, method, outlook)
    count = method.paths or power_of_two(min(max(2**15, 256 * topology.scenarios), 2**20))
    coupled = walk(process, tree, walk_seed, order, count)
    values = [
        _centres(prior, coupled.paths[:, t], coupled.nodes[t], coupled.weights[t], order)
        for t, prior in enumerate(stage_values(tree))
    ]
    return with_stages(tree, values, stage_probs(tree))


def _centres(prior: Array, values: Array, nodes: Array, weights: Array, order: int) -> Array:
    """The mean of the values at each node, or at order 1 their geometric median."""

    def by_node(rows: Array) -> Array:
        return jax.ops.segment_sum(rows, nodes, len(prior))

    offsets, sizes = values - prior[nodes], by_node(weights)[:, None]
    if order == 2:
        return prior + by_node(weights[:, None] * offsets) / (sizes + _PRIOR_PATHS)
    radius = by_node(stage_cost(offsets, 1))[:, None] / jnp.maximum(sizes, 1)
    softening = lax.stop_gradient(jnp.where(radius > 0, 0.1 * radius, 1))[nodes, 0]

    def weiszfeld(shift: Array, _: None) -> tuple[Array, None]:
        pull = weights * softening * lax.rsqrt(stage_cost(offsets - shift[nodes], 2) + softening**2)
        return by_node(pull[:, None] * offsets) / (by_node(pull)[:, None] + 1e-9), None

    step = jax.checkpoint(weiszfeld, prevent_cse=False)
    shift = lax.scan(step, jnp.zeros_like(prior), length=_MEDIAN_STEPS)[0]
    return prior + shift * sizes / (sizes + _PRIOR_PATHS)
