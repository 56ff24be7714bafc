"""Scores of a tree against observed paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import indices, path_cost, weighted_mean
from fbjax.distances.process_to_tree import nearest_costs
from fbjax.distances.result import Distance, estimate
from fbjax.kernels import kernel, map_chunks, some_rows, take, to_host
from fbjax.kernels.compiling import jit_if_traced
from fbjax.lattices.lattice import Lattice
from fbjax.processes.paths import Paths
from fbjax.trees.tree import Tree, in_precision, scenarios_of

_MOST_SCENARIOS = 4096
_BLOCK = 1024


def observed_error(
    paths: Array, weights: Array, tree: Tree | Lattice, order: int, look_ahead: bool
) -> Distance:
    """Measure the paths' distortion if they may `look_ahead`, and else their tracking error."""
    dtype = jax.dtypes.canonicalize_dtype(tree.values.dtype)
    paths, weights, tree = in_precision((paths, weights, tree), dtype)
    costs = _distortions(paths, tree, order) if look_ahead else _tracking_costs(paths, tree, order)
    quantity = "path distortion" if look_ahead else "tracking error"
    return estimate(*_weighted_mean(costs, weights), order, "estimate", quantity)


_weighted_mean = kernel()(weighted_mean)


@jit_if_traced("order")
def _distortions(paths: Array, tree: Tree, order: int) -> Array:
    scenarios, paths = scenarios_of(tree), jnp.asarray(paths)

    def chunk(first: Array, width: int) -> Array:
        return nearest_costs(*scenarios, some_rows(paths, first, width), order)

    return map_chunks(chunk, len(paths), 4 * tree.stages * tree.dim, "Path distortion")


@kernel("order")
def _tracking_costs(paths: Array, tree: Tree | Lattice, order: int) -> Array:
    return path_cost(take(tree.values, (indices(tree.stages), tree.locate(paths))) - paths, order)


def energy_score(paths: Paths, tree: Tree) -> Distance:
    """The mean over the paths x of E‖Y - x‖ - ½ E‖Y - Y'‖, for whole scenarios Y and Y'.

    It is lowest for the paths' own law (Gneiting and Raftery). A large tree is thinned evenly.
    """
    from scipy.spatial.distance import cdist

    values, probs = (np.asarray(x, float) for x in to_host(tree).scenarios())
    if len(probs) > _MOST_SCENARIOS:
        levels = (np.arange(_MOST_SCENARIOS) + 0.5) / _MOST_SCENARIOS
        values = values[np.searchsorted(np.cumsum(probs)[:-1], levels)]
        probs = np.full(_MOST_SCENARIOS, 1 / _MOST_SCENARIOS)
    scenarios = values.reshape(len(values), -1)

    def mean_gaps(points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, -(-len(points) // _BLOCK))
        return np.concatenate([cdist(block, scenarios) @ probs for block in blocks])

    scores = mean_gaps(paths.values.reshape(len(paths), -1)) - probs @ mean_gaps(scenarios) / 2
    mean, error = weighted_mean(jnp.asarray(scores), jnp.asarray(paths.weights))
    return estimate(mean, error, 1, "estimate", "energy score")
