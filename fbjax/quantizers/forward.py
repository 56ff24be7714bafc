"""The forward pass: growing a tree from the root, one stage at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax._numerics import map_chunks
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import Process, continue_paths
from fbjax.processes.noise import balanced_normals, sobol_normals
from fbjax.quantizers.lloyd import lloyd
from fbjax.quantizers.methods import Nested, Stagewise
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, tree_of_stages

# (index t, sibling groups, the parents' histories) -> padded child values and probabilities
Branch = Callable[[int, Groups, Array], tuple[Array, Array]]


def grow(process: Process, topology: Topology, branch: Branch) -> Tree:
    histories = jnp.zeros((1, 0, process.dim), process.dtype)
    values, probs = [], []
    for t in range(topology.stages):
        groups = Groups(topology, t)
        children, weights = branch(t, groups, histories)
        values.append(groups.unpad(children))
        probs.append(groups.unpad(weights))
        histories = jnp.concatenate([groups.spread(histories), values[-1][:, None]], axis=1)
    return tree_of_stages(topology, values, probs)


def sampled_tree(process: Process, topology: Topology, key: Array, quasi: bool) -> Tree:
    extend, shape = process._dynamics(), (1, process._noise_dim)
    stages = [Groups(topology, t) for t in range(topology.stages)]
    ends = np.cumsum([groups.count * groups.size for groups in stages])
    independent = None if quasi else jax.random.normal(key, (ends[-1], *shape), process.dtype)

    def branch(t: int, groups: Groups, histories: Array) -> tuple[Array, Array]:
        if independent is None:
            scrambles = seeds.split(seeds.derive(seeds.seed_of(key), t), groups.count)
            noise = jax.vmap(lambda s: sobol_normals(s, groups.size, shape, process.dtype))(
                scrambles
            )
        else:
            noise = independent[ends[t] - groups.count * groups.size : ends[t]]
            noise = noise.reshape(groups.count, groups.size, *shape)
        values = jax.vmap(lambda history, e: continue_paths(extend, history, e))(histories, noise)
        return values[:, :, 0], groups.pad_probs(jnp.ones(topology.widths[t], process.dtype))

    return grow(process, topology, branch)


def lloyd_tree(
    process: Process,
    topology: Topology,
    seed: Array,
    order: int,
    method: Stagewise | Nested,
    features: Callable[[Array, Array], Array] | None = None,
) -> Tree:
    """Cluster the next values at each node, or `features(history, noise)` that start with them."""
    extend = process._dynamics()

    def branch(t: int, groups: Groups, histories: Array) -> tuple[Array, Array]:
        noise_seed, start_seed = seeds.split(seeds.derive(seed, t))
        count = max(2, method.samples or power_of_two(max(4096, 256 * groups.size)))
        noise = balanced_normals(noise_seed, count, (process._noise_dim,), process.dtype)

        def children(history: Array, live: Array) -> tuple[Array, Array]:
            if features is None or groups.size == 1:
                cloud = continue_paths(extend, history, noise[:, None])
            else:
                cloud = features(history, noise)
            points, probs = lloyd(start_seed, cloud, live, order, method.restarts)
            return points[:, 0], probs

        return map_chunks(children, histories, groups.live, elements=count * process.dim * 64)

    return grow(process, topology, branch)
