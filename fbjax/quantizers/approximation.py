"""A stage-wise tree by stochastic approximation: the unconverged baseline of sweeps."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.processes import seeds
from fbjax.processes.base import Process, continue_paths
from fbjax.processes.noise import sobol_normals
from fbjax.quantizers.backward import refine_subtree
from fbjax.quantizers.descent import Subtree
from fbjax.quantizers.forward import grow
from fbjax.quantizers.methods import ForwardBackward
from fbjax.transport.cells import counted_probs
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


def approximated_tree(
    process: Process, topology: Topology, key: Array, order: int, samples: int
) -> Tree:
    """Each node starts from random points and takes the paper's steps on its own samples."""
    extend, rule = process._dynamics(), ForwardBackward(samples=samples, step="diminishing")

    def branch(t: int, groups: Groups, histories: Array) -> tuple[Array, Array]:
        def children(seed: Array, history: Array, live: Array) -> tuple[Array, Array]:
            paths = functools.partial(continue_paths, extend, history)
            start = paths(
                sobol_normals(
                    seeds.derive(seed, 2), groups.size, (1, process._noise_dim), process.dtype
                )
            )
            subtree = Subtree(start, jnp.arange(groups.size)[None], live)
            shift, counts = refine_subtree(subtree, paths, process._noise_dim, seed, order, rule)
            return (start + shift)[:, 0], counted_probs(
                counts, live.astype(counts.dtype) / live.sum()
            )

        node_seeds = seeds.split(seeds.derive(seeds.seed_of(key), t), groups.count)
        return jax.vmap(children)(node_seeds, histories, groups.live)

    return grow(process, topology, branch)
