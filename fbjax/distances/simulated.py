"""Scores of a tree against any process, by simulation."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import path_cost
from fbjax.distances.noise_walk import CellTables, NoiseWalk
from fbjax.distances.result import MASS_TOLERANCE, REPLICATES, Distance, sampled
from fbjax.kernels import algorithm, kernel, take
from fbjax.kernels.batching import recomputed
from fbjax.kernels.driver import in_turn, over_rows
from fbjax.kernels.nearest import nearest
from fbjax.processes.dynamics import Dynamics
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import path_elements, simulate
from fbjax.trees.tree import Tree, scenarios_of


@algorithm("order", "samples")
def coupling_bound(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int
) -> Distance:
    """The cost of walking fresh noise down the tree. Each replicate chooses its own cells."""
    walk, scenarios = NoiseWalk(dynamics, tree, order), scenarios_of(tree)[0]
    count = -(-samples // REPLICATES)

    def replicate(solved: CellTables, seed: Array) -> tuple[CellTables, tuple[Array, ...]]:
        cell_seed, noise_seed, tie_seed = (seeds.derive(seed, label) for label in range(3))
        cells = walk.choose_cells(cell_seed, solved)

        def coupled(first: Array, width: int) -> tuple[Array, Array]:
            noise, paths = simulate(dynamics, noise_seed, first, width, count)
            scenario, weights = walk.descend(cells, noise, seeds.derive(tie_seed, first))
            return _costs_to(scenarios, scenario, paths, order), weights

        elements = path_elements(dynamics) * max(1, max(walk.sizes.values(), default=1) // 4)
        return cells, (*over_rows(coupled, count, elements), cells.mass_error)

    blank = walk.blank_cells()
    replicates = in_turn(recomputed(replicate), blank, _seeds(key), "Nested distance")[1]
    result = _upper_bound(*replicates, order)
    assumption = "if the state is observed" if dynamics.traits.hidden else ""
    return dataclasses.replace(result, assumption=assumption)


@kernel("order")
def _costs_to(scenarios: Array, chosen: Array, paths: Array, order: int) -> Array:
    return path_cost(paths - take(scenarios, chosen), order)


@kernel("order")
def _upper_bound(costs: Array, weights: Array, mass_errors: Array, order: int) -> Distance:
    """The bound from the paths' weighted costs, (replicates, paths)."""
    means = (weights * costs).sum(1) / weights.sum(1)
    return sampled(means, order, "upper bound", converged=mass_errors.max() < MASS_TOLERANCE)


@algorithm("order", "samples")
def simulated_distortion(
    dynamics: Dynamics, tree: Tree, key: Array, order: int, samples: int
) -> Distance:
    count, scenarios = -(-samples // REPLICATES), scenarios_of(tree)

    def replicate(_: None, seed: Array) -> tuple[None, Array]:
        def costs(first: Array, width: int) -> Array:
            paths = simulate(dynamics, seed, first, width, count)[1]
            return nearest_costs(*scenarios, paths, order)

        return None, over_rows(costs, count, path_elements(dynamics))

    costs = in_turn(replicate, None, _seeds(key), "Path distortion")[1]
    return sampled(costs, order, "estimate", "path distortion")


def _seeds(key: Array) -> Array:
    return seeds.split(seeds.seed_of(key, purpose=1), REPLICATES)


@kernel("order")
def nearest_costs(scenarios: Array, probs: Array, paths: Array, order: int) -> Array:
    """The cost from each path to its nearest possible scenario."""
    # At order 2 the stages need not be kept apart, and one sum over all coordinates is quicker.
    compared = (x.reshape(len(x), -1, 1 if order == 2 else x.shape[2]) for x in (scenarios, paths))
    costs = _costs_to(scenarios, nearest(*compared, order, probs != 0), paths, order)
    return jnp.where((jnp.isnan(scenarios).any((1, 2)) & (probs != 0)).any(), jnp.nan, costs)
