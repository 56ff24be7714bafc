"""The Monte-Carlo method."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics import tpu
from fbjax.basics.types import Floats
from fbjax.kernels import kernel
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.quantizers.forward import tree_from_noise
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import Partition, split_paths
from fbjax.trees.layout import parent_widths
from fbjax.trees.topology import child_counts
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """Equally likely children, drawn independently from each node's conditional law."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        topology = task.topology
        sizes = np.array([counts.max() for counts in child_counts(topology)])
        draws = parent_widths(topology) * sizes
        noise = _normals(task.key, (int(draws.sum()), dynamics.noise_dim), dynamics.dtype)

        firsts = zip(np.cumsum(draws) - draws, sizes, parent_widths(topology), strict=True)
        rows = [first + size * np.arange(parents) for first, size, parents in firsts]
        return tree_from_noise(dynamics, topology, noise, None, rows)

    def _from_paths(self, paths: Paths, task: Task) -> Partition:
        rng = seeds.generator(task.key)

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            return cloud[rng.choice(len(cloud), min(count, len(cloud)), replace=False, p=weights)]

        return split_paths(paths, task.topology, task.order, draw, keep_points=True)


@kernel("shape", "dtype")
def _normals(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    return tpu.draw(jax.random.normal, key, shape, dtype)
