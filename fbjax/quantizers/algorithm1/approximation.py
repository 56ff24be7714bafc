"""A stage-wise tree by stochastic approximation: the unconverged baseline of sweeps."""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import Array

from fbjax.kernels import node_kernel
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import sobol_normals
from fbjax.quantizers.algorithm1.backward import Descent, refine_subtree
from fbjax.quantizers.algorithm1.subtree import Subtree
from fbjax.quantizers.forward import Phase, children, equal_probs, grow
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.transport.cells import counted_probs
from fbjax.traversal.information import children_beliefs
from fbjax.traversal.nodes import Node, Tables
from fbjax.traversal.tiles import Work
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class StochasticApproximation:
    """Each node starts from random points and takes the paper's steps on its own samples."""

    samples: int

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        descent = Descent(self.samples, "pair", "diminishing", None, task.order)
        seed = seeds.seed_of(task.key)
        branch = partial(_approximate, dynamics=dynamics, seed=seed, descent=descent)
        # Nodes share no noise, so a tile gains nothing by holding many that each take long.
        work = Work(8 * self.samples * dynamics.dim, rounding=int)
        return grow([Phase(0, branch, work)], dynamics, task.topology, dynamics.first_belief())[0]

    def _from_paths(self, paths: Paths, task: Task) -> PathPartition:
        raise ValueError("This baseline draws fresh samples, so it needs a process.")


@node_kernel("descent")
def _approximate(
    node: Node, belief: Belief, *, t: Array, dynamics: Dynamics, seed: Array, descent: Descent
) -> Tables:
    seed, size = seeds.derive(seeds.derive(seed, t), node.index), len(node.live)
    noise = sobol_normals(seeds.derive(seed, 2), size, (1, dynamics.noise_dim), dynamics.dtype)
    start = dynamics.paths(belief, t, noise)
    subtree = Subtree(start, jnp.arange(size)[:, None], node.live, jnp.ones(1, bool))
    shift, counts = refine_subtree(dynamics, belief, subtree, t, seed, descent)
    values, probs = (start + shift)[:, 0], counted_probs(counts, equal_probs(node, counts.dtype))
    return children(values, probs, children_beliefs(dynamics, belief, t, values))
