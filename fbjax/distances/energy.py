"""The energy score, which rewards a forecast for the right spread as well as the right place."""

import jax.numpy as jnp
import numpy as np

from fbjax.basics.numerics import weighted_mean
from fbjax.distances.result import Distance, estimate
from fbjax.kernels import to_host
from fbjax.processes.paths import Paths
from fbjax.trees.tree import Tree

_MOST_SCENARIOS = 4096
_BLOCK = 1024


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
