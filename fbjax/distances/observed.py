"""Scores of a tree against observed paths."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics import path_cost, weighted_mean
from fbjax.distances.result import Distance, estimate
from fbjax.distances.simulated import nearest_scenario_costs
from fbjax.trees.observed import whole_paths_for
from fbjax.trees.tree import Tree, require_tree


def observed_error(paths: Any, tree: Tree, order: int, look_ahead: bool) -> Distance:
    require_tree(tree)
    return _error(*whole_paths_for(tree, paths), tree, order, look_ahead)


@functools.partial(jax.jit, static_argnames=("order", "look_ahead"))
def _error(paths: Array, weights: Array, tree: Tree, order: int, look_ahead: bool) -> Distance:
    paths = paths.astype(tree.values.dtype)
    if look_ahead:
        costs = nearest_scenario_costs(tree, paths, order)
    else:
        costs = path_cost(tree.values[jnp.arange(tree.stages), tree.locate(paths)] - paths, order)
    mean, error = weighted_mean(costs, weights.astype(costs.dtype))
    return estimate(
        mean, error, order, "estimate", "path distortion" if look_ahead else "tracking error"
    )
