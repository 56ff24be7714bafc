"""A stage-wise tree by stochastic approximation: the unconverged baseline of sweeps."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from fbjax.kernels.batching import each
from fbjax.kernels.derivatives import may_be_differentiated
from fbjax.kernels.staging import kernel
from fbjax.processes import seeds
from fbjax.processes.dynamics import Belief, Dynamics, Sampler
from fbjax.processes.noise import sobol_normals
from fbjax.processes.paths import Paths
from fbjax.quantizers.backward import Descent, refine_subtree
from fbjax.quantizers.forward import Children, grow
from fbjax.quantizers.method import Task
from fbjax.quantizers.observed import Partition
from fbjax.quantizers.subtree import Subtree
from fbjax.transport.cells import counted_probs
from fbjax.trees.beliefs import observe_tile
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
        sampler, narrowed = dynamics.narrowed(beliefs, tile.t, 1)
        values, probs = _approximate(
            sampler, narrowed, tile.t, tile.live, node_seeds, descent, dynamics.dtype
        )
        return Children(values, probs, observe_tile(dynamics, beliefs, tile.t, values)), None

    # Nodes share no noise, so a tile gains nothing by holding many that each take long.
    work = Work(8 * descent.samples_for(1) * dynamics.dim, rounding=int)
    batches = tiles(topology, range(topology.stages), work)
    return grow(dynamics, topology, batches, dynamics.first_belief(), branch, None)[0]


@kernel("descent", "dtype")
def _approximate(
    sampler: Sampler,
    beliefs: Belief,
    t: Array,
    live: Array,
    node_seeds: Array,
    descent: Descent,
    dtype: DTypeLike,
) -> tuple[Array, Array]:
    def children(belief: Belief, live: Array, seed: Array) -> tuple[Array, Array]:
        noise = sobol_normals(seeds.derive(seed, 2), len(live), (1, sampler.noise_dim), dtype)
        start = sampler.paths(belief, t, noise)
        subtree = Subtree(start, jnp.arange(len(live))[:, None], live, jnp.ones(1, bool))
        shift, counts = refine_subtree(sampler, belief, subtree, t, seed, descent)
        probs = counted_probs(counts, live.astype(counts.dtype) / live.sum(dtype=counts.dtype))
        return (start + shift)[:, 0], probs

    return each(children, beliefs, live, node_seeds)
