"""What the backward pass needs from observed paths: draws from a node, and exact counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from fbjax.basics.types import Indices
from fbjax.kernels import pytree
from fbjax.processes.paths import Paths
from fbjax.quantizers.lloyd.on_host import nearest_paths
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.trees.topology import Groups
from fbjax.trees.tree import Tree, with_arrays


@pytree
class Resampler:
    """A sampler draws from the paths that a node holds. A belief is their range in `values`."""

    values: Array  # (n, T, D), in the order of the scenarios
    mass: Array  # (n + 1,), cumulative

    noise_dim, positive = 1, False

    def window_sampler(self, beliefs: Any, t: Array, width: int) -> tuple["Resampler", Any]:
        return self, beliefs

    def paths(self, belief: tuple[Array, Array], t: Array, noise: Array) -> Array:
        start, stop = belief
        level = self.mass[start] + ndtr(noise[:, 0, 0]) * (self.mass[stop] - self.mass[start])
        rows = jnp.clip(jnp.searchsorted(self.mass, level) - 1, start, stop - 1)
        stages = jnp.minimum(t + jnp.arange(noise.shape[1]), self.values.shape[1] - 1)
        return self.values[rows[:, None], stages]


def resampler(paths: Paths, partition: PathPartition) -> tuple[Resampler, tuple[Indices, Indices]]:
    """Return the sampler, and the belief of every node but the leaves, in breadth-first order."""
    tree, rows = partition.tree, np.concatenate(partition.leaves)
    mass = np.append(0, np.cumsum(paths.weights[rows]))
    edges = np.cumsum([0, *map(len, partition.leaves)])
    below = [Groups(tree.topology, t, tree.stages - 1) for t in range(tree.stages)]
    starts = np.concatenate([edges[group.starts] for group in below])
    stops = np.concatenate([edges[group.starts + group.sizes] for group in below])
    arrays = (jax.device_put(x.astype(tree.values.dtype)) for x in (paths.values[rows], mass))
    return Resampler(*arrays), (starts, stops)


def recounted(paths: Paths, partition: PathPartition, first: int, last: int, order: int) -> Tree:
    """Set the probabilities of a window's nodes from the weights of all paths, not from draws.

    A node that no path is nearest to keeps its probability.
    """
    tree, topology = partition.tree, partition.tree.topology
    below, window = Groups(topology, first, tree.stages - 1), Groups(topology, first, last)
    first_leaves = np.unique(topology.pred[last], return_index=True)[1]
    scenarios = np.asarray(tree.scenarios()[0])[first_leaves, first : last + 1]
    mass = np.zeros(len(scenarios))
    for start, size, held, count in zip(
        window.starts, window.sizes, below.starts, below.sizes, strict=True
    ):
        rows = np.concatenate(partition.leaves[held : held + count])
        seen = paths.values[rows, first : last + 1]
        cell = nearest_paths(seen, scenarios[start : start + size], order)
        mass[start : start + size] = np.bincount(cell, paths.weights[rows], size)
    probs = np.array(tree.probs)
    for t in reversed(range(first, last + 1)):
        siblings, before = Groups(topology, t), probs[t, : len(mass)]
        shared = np.add.reduceat(np.where(mass > 0, before, 0), siblings.starts)
        above = np.add.reduceat(mass, siblings.starts)
        scale = (shared / np.where(above > 0, above, 1)).repeat(siblings.sizes)
        probs[t, : len(mass)], mass = np.where(mass > 0, mass * scale, before), above
    return with_arrays(tree, probs=probs)
