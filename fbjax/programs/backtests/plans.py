"""The nodes on which each policy of a backtest plans."""

import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array

from fbjax.basics.types import Floats
from fbjax.linear.extensive import TreeNodes, nodes_of
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.paths import Paths
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.simulation import simulated_paths
from fbjax.quantizers.method import Task
from fbjax.quantizers.methods import Matched
from fbjax.trees.nodes import node_stages
from fbjax.trees.topology import Topology

_LEAST_PATHS, _PATHS_A_SCENARIO = 4096, 64


def paths_of(process: Process, branching: Sequence[int], key: Array) -> Floats:
    """Quasi-random paths. All steps have the same noise, so plans differ only by the forecast."""
    count = max(_LEAST_PATHS, 2 ** int(_PATHS_A_SCENARIO * np.prod(branching) - 1).bit_length())
    paths = np.asarray(simulated_paths(dynamics_of(process), seeds.seed_of(key), count)[1], float)
    if not np.isfinite(paths).all():
        raise ValueError("The forecast gives NaN or infinite values. Check its process.")
    return paths[:, : len(branching)]


def tree_nodes(today: Floats, paths: Floats, branching: Sequence[int], key: Array) -> TreeNodes:
    """A `matched` tree as far as it branches. From there on each scenario is the mean of its paths.

    Lone children that were drawn would reveal their future.
    """
    head = 1 + max((t for t, factor in enumerate(branching) if factor > 1), default=0)
    first = paths[:, :head]
    centre, deviation = first.mean((0, 1)), first.std(0).mean(0)
    unit = np.where(deviation > 1e-9 * abs(centre), deviation, np.inf)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a small tree misses much
        task = Task(Topology(branching[:head]), key, 2)
        tree, leaves = Matched()._from_paths(Paths((first - centre) / unit), task)
    parent, prob, value = (np.asarray(x) for x in tree.to_nodes())
    stage = node_stages(tree.topology)
    value = centre + value * np.where(np.isinf(unit), 0, unit)
    value[1:] = value[1:].clip(first.min(0)[stage[1:] - 1], first.max(0)[stage[1:] - 1])
    value[0] = today

    means = np.array([paths[rows, head:].mean(0) for rows in leaves]).swapaxes(0, 1)
    later = np.arange(len(means) * len(leaves))
    return nodes_of(
        np.append(parent, len(parent) - len(leaves) + later),
        np.append(stage, head + 1 + later // len(leaves)),
        np.append(prob, np.ones(len(later))),
        np.vstack([value, means.reshape(-1, len(today))]),
    )
