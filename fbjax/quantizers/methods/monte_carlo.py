"""The Monte-Carlo and quasi-Monte-Carlo methods.

They are not node rules, since they choose a node's noise and not its values. So a hidden state
stays exact, and a child costs one step of the process where a rule gets 4,096 samples.
"""

import dataclasses
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics import tpu
from fbjax.basics.types import Floats
from fbjax.kernels import kernel, node_kernel
from fbjax.processes.dynamics import Dynamics, State
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.quantizers.forward import (
    Phase,
    equal_probs,
    grow,
    stepped,
    stepping_work,
    tree_from_noise,
)
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import PathPartition, split_paths, systematic_sample
from fbjax.traversal.nodes import Node, Tables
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

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        rng = seeds.generator(task.key)

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            return cloud[rng.choice(len(cloud), min(count, len(cloud)), replace=False, p=weights)]

        return split_paths(paths, task.topology, task.order, draw, keep_points=True)


@kernel("shape", "dtype")
def _normals(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    return tpu.draw(jax.random.normal, key, shape, dtype)


@dataclasses.dataclass(frozen=True)
class QuasiMonteCarlo:
    """Equally likely children from Sobol points, scrambled afresh at each node."""

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        branch = partial(_by_sobol_points, dynamics=dynamics, seed=seeds.seed_of(task.key))
        phase = Phase(0, branch, stepping_work(dynamics))
        return grow([phase], dynamics, task.topology, dynamics.start())[0]

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        rng = seeds.generator(task.key)

        def draw(cloud: Floats, weights: Floats, count: int) -> Floats:
            """Take evenly spaced quantiles along the direction in which the values spread most."""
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
