"""Scores of a tree against observed paths."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import indices, path_cost, weighted_mean
from fbjax.distances.result import Distance, estimate
from fbjax.distances.simulated import nearest_costs
from fbjax.kernels import algorithm, kernel, take
from fbjax.kernels.driver import over_rows
from fbjax.kernels.tables import some_rows
from fbjax.lattices.lattice import Lattice
from fbjax.trees.tree import Tree, in_precision, scenarios_of


def observed_error(
    paths: Array, weights: Array, tree: Tree | Lattice, order: int, look_ahead: bool
) -> Distance:
    dtype = jax.dtypes.canonicalize_dtype(tree.values.dtype)
    paths, weights, tree = in_precision((paths, weights, tree), dtype)
    costs = _distortions(paths, tree, order) if look_ahead else _tracked(paths, tree, order)
    quantity = "path distortion" if look_ahead else "tracking error"
    return estimate(*_weighted_mean(costs, weights), order, "estimate", quantity)


_weighted_mean = kernel()(weighted_mean)


@algorithm("order")
def _distortions(paths: Array, tree: Tree, order: int) -> Array:
    scenarios, paths = scenarios_of(tree), jnp.asarray(paths)

    def chunk(first: Array, width: int) -> Array:
        return nearest_costs(*scenarios, some_rows(paths, first, width), order)

    return over_rows(chunk, len(paths), 4 * tree.stages * tree.dim, "Path distortion")


@kernel("order")
def _tracked(paths: Array, tree: Tree | Lattice, order: int) -> Array:
    return path_cost(take(tree.values, (indices(tree.stages), tree.locate(paths))) - paths, order)
