"""Scores of a tree against any process, by simulation."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import path_cost
from fbjax.couplings.noise_walk import walk
from fbjax.distances.gaussian import MASS_TOLERANCE, REPLICATES
from fbjax.distances.result import Distance, sampled
from fbjax.processes import seeds
from fbjax.processes.base import Process, whole_paths
from fbjax.processes.noise import sobol_normals
from fbjax.transport.cells import nearest
from fbjax.trees.tree import Tree


@functools.partial(jax.jit, static_argnames=("order", "samples"))
def coupling_bound(process: Process, tree: Tree, key: Array, order: int, samples: int) -> Distance:
    """The cost of walking fresh noise down the tree. Each replicate chooses its own cells."""

    def replicate(seed: Array) -> tuple[Array, Array]:
        coupled = walk(process, tree, seed, order, -(-samples // REPLICATES))
        visited = tree.values[jnp.arange(tree.stages), coupled.nodes.T]
        weights = coupled.weights[-1]
        costs = path_cost(coupled.paths - visited, order)
        return (weights * costs).sum() / weights.sum(), coupled.mass_error

    replicate = jax.checkpoint(replicate, prevent_cse=False)
    costs, errors = lax.map(replicate, seeds.split(seeds.seed_of(key, purpose=1), REPLICATES))
    return sampled(costs, order, "upper bound", converged=errors.max() < MASS_TOLERANCE)


def nearest_scenario_costs(tree: Tree, paths: Array, order: int) -> Array:
    scenarios, probs = tree.scenarios()
    return path_cost(scenarios[nearest(scenarios, paths, order, probs > 0)] - paths, order)


@functools.partial(jax.jit, static_argnames=("order", "samples"))
def simulated_distortion(
    process: Process, tree: Tree, key: Array, order: int, samples: int
) -> Distance:
    def replicate(seed: Array) -> Array:
        shape = (process.stages, process._noise_dim)
        noise = sobol_normals(seed, -(-samples // REPLICATES), shape, process.dtype)
        return nearest_scenario_costs(tree, whole_paths(process, noise), order).mean()

    costs = lax.map(replicate, seeds.split(seeds.seed_of(key, purpose=1), REPLICATES))
    return sampled(costs, order, "estimate", "path distortion")
