"""The quasi-Monte-Carlo method."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.kernels.staging import kernel
from fbjax.processes import seeds
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.noise import sobol_normals
from fbjax.processes.paths import Paths
from fbjax.quantizers.forward import equal_probs, tree_from_noise
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed import Floats, Partition, split_paths, systematic_sample
from fbjax.trees.tiles import Tile
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class QuasiMonteCarlo:
    """Equally likely children from Sobol points, scrambled afresh at each node."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        seed = seeds.seed_of(task.key)

        def draw(tile: Tile) -> tuple[Array, Array]:
            scrambles = seeds.derive(seeds.derive(seed, tile.t), tile.parents)
            noise = _sobol_sets(scrambles, tile.live.shape[1], dynamics.noise_dim, dynamics.dtype)
            return noise, equal_probs(tile, dynamics.dtype)

        return tree_from_noise(dynamics, task.topology, draw)

    def _from_paths(self, paths: Paths, task: Task) -> Partition:
        rng = np.random.default_rng(int(seeds.seed_of(task.key)))

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            """Evenly spaced quantiles along the direction in which the values spread most."""
            centred = cloud[:, 0] - cloud[:, 0].mean(0)
            rank = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
            return cloud[rank[systematic_sample(weights[rank], count, rng)]]

        return split_paths(paths, task.topology, task.order, draw, keep_points=True)


@kernel("count", "dim", "dtype")
def _sobol_sets(scrambles: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    return jax.vmap(lambda seed: sobol_normals(seed, count, (dim,), dtype))(scrambles)
