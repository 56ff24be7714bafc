"""The quasi-Monte-Carlo method."""

import dataclasses
from functools import partial

import numpy as np
from jax import Array

from fbjax.basics.types import Floats
from fbjax.kernels import node_kernel
from fbjax.processes.dynamics import Dynamics, State
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.quantizers.forward import Phase, equal_probs, grow, stepped, stepping_work
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import Partition, split_paths, systematic_sample
from fbjax.traversal.for_nodes import Node, Tables
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class QuasiMonteCarlo:
    """Equally likely children from Sobol points, scrambled afresh at each node."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        branch = partial(_by_sobol_points, dynamics=dynamics, seed=seeds.seed_of(task.key))
        phase = Phase(0, branch, stepping_work(dynamics))
        return grow([phase], dynamics, task.topology, dynamics.start())[0]

    def _from_paths(self, paths: Paths, task: Task) -> Partition:
        rng = seeds.generator(task.key)

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            """Evenly spaced quantiles along the direction in which the values spread most."""
            centred = cloud[:, 0] - cloud[:, 0].mean(0)
            rank = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
            return cloud[rank[systematic_sample(weights[rank], count, rng)]]

        return split_paths(paths, task.topology, task.order, draw, keep_points=True)


@node_kernel()
def _by_sobol_points(
    node: Node, state: State, *, t: Array, dynamics: Dynamics, seed: Array
) -> Tables:
    scramble = seeds.derive(seeds.derive(seed, t), node.index)
    noise = sobol_normals(scramble, len(node.live), (dynamics.noise_dim,), dynamics.dtype)
    return stepped(dynamics, state, t, noise, equal_probs(node, dynamics.dtype))
