"""The Monte-Carlo method."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax import _tpu
from fbjax.kernels.staging import backend, kernel
from fbjax.processes import seeds
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.quantizers.forward import equal_probs, tree_from_noise
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed import Floats, Partition, split_paths
from fbjax.trees.layout import parent_widths
from fbjax.trees.tiles import Tile
from fbjax.trees.topology import child_counts
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """Equally likely children, drawn independently from each node's conditional law."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        xp, topology = backend(), task.topology
        sizes = np.array([counts.max() for counts in child_counts(topology)])
        draws = parent_widths(topology) * sizes
        noise = _normals(task.key, (int(draws.sum()), dynamics.noise_dim), dynamics.dtype)

        def draw(tile: Tile) -> tuple[Array, Array]:
            first, size = (xp.asarray(x)[tile.t] for x in (np.cumsum(draws) - draws, sizes))
            rows = first + size * tile.parents[:, None] + tile.ranks
            return noise[rows], equal_probs(tile, dynamics.dtype)

        return tree_from_noise(dynamics, topology, draw)

    def _from_paths(self, paths: Paths, task: Task) -> Partition:
        rng = np.random.default_rng(int(seeds.seed_of(task.key)))

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            return cloud[rng.choice(len(cloud), min(count, len(cloud)), replace=False, p=weights)]

        return split_paths(paths, task.topology, task.order, draw, keep_points=True)


@kernel("shape", "dtype")
def _normals(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    return _tpu.draw(jax.random.normal, key, shape, dtype)
