"""A stage-wise tree by stochastic approximation: the unconverged baseline of sweeps."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fbjax.kernels.batching import each
from fbjax.kernels.derivatives import may_be_differentiated
from fbjax.kernels.staging import kernel
from fbjax.processes import seeds
from fbjax.processes.dynamics import Belief, Dynamics
from fbjax.processes.noise import sobol_normals
from fbjax.processes.paths import Paths
from fbjax.quantizers.backward import Descent, refine_subtree
from fbjax.quantizers.forward import Children, grow
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed import Partition
from fbjax.quantizers.subtree import Subtree
from fbjax.transport.cells import counted_probs
from fbjax.trees.beliefs import observe_siblings
from fbjax.trees.tiles import Tile, Work, tiles
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


@dataclasses.dataclass(frozen=True)
class StochasticApproximation:
    """Each node starts from random points and takes the paper's steps on its own samples."""

    samples: int

    def _from_process(self, dynamics: Dynamics, task: Task) -> Tree:
        descent = Descent(
            self.samples, "pair", "diminishing", None, task.order, may_be_differentiated()
        )
        return _approximated_tree(dynamics, task.topology, seeds.seed_of(task.key), descent)

    def _from_paths(self, paths: Paths, task: Task) -> Partition:
        raise ValueError("This baseline draws fresh samples, so it needs a process.")


def _approximated_tree(
    dynamics: Dynamics, topology: Topology, seed: Array, descent: Descent
) -> Tree:
    def branch(tile: Tile, beliefs: Belief, _: None) -> tuple[Children, None]:
        node_seeds = seeds.derive(seeds.derive(seed, tile.t), tile.parents)
        return _approximate(dynamics, beliefs, tile.t, tile.live, node_seeds, descent), None

    batches = tiles(topology, range(topology.stages), Work(4096 * dynamics.dim, rounding=int))
    return grow(dynamics, topology, batches, dynamics.first_belief(), branch, None)[0]


@kernel("descent")
def _approximate(
    dynamics: Dynamics, beliefs: Belief, t: Array, live: Array, node_seeds: Array, descent: Descent
) -> Children:
    def children(belief: Belief, live: Array, seed: Array) -> Children:
        shape = (1, dynamics.noise_dim)
        noise = sobol_normals(seeds.derive(seed, 2), len(live), shape, dynamics.dtype)
        start = dynamics.paths(belief, t, noise)
        subtree = Subtree(start, jnp.arange(len(live))[:, None], live, jnp.ones(1, bool))
        shift, counts = refine_subtree(dynamics, belief, subtree, t, seed, descent)
        values = (start + shift)[:, 0]
        probs = counted_probs(counts, live.astype(counts.dtype) / live.sum(dtype=counts.dtype))
        after = observe_siblings(dynamics, belief, t, values)
        return Children(values, probs, after)

    return each(children, beliefs, live, node_seeds)
