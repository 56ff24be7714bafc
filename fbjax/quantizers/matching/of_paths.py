"""Giving a tree of observed paths their mean and covariance, within the observed range."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.kernels import kernel, take
from fbjax.kernels.compiling import in_float64_on_the_host
from fbjax.processes.moments import lags_for, observed_moments
from fbjax.processes.paths import Paths
from fbjax.quantizers.matching.correction import corrected
from fbjax.quantizers.matching.equations import MomentEquations, Nodes
from fbjax.quantizers.matching.goals import Goal, goal_of, products, stage_goals, warn_of_misses
from fbjax.quantizers.matching.stages import (
    Stage,
    compared_lags,
    over_stages,
    stages_of,
    with_newest,
)
from fbjax.quantizers.observed.splitting import PathPartition
from fbjax.trees.tree import with_arrays


def matched_partition(
    paths: Paths, partition: PathPartition, rng: np.random.Generator
) -> PathPartition:
    """Move the nodes' values as little as will do. They keep their paths and probabilities."""
    tree, observed = partition.tree, paths.values.astype(float)
    topology, dim = tree.topology, tree.dim
    stages = stages_of(topology, dim, dim)
    lags = compared_lags(stages)
    source = observed_moments(observed, paths.weights, lags_for(topology.stages))
    weights = [paths.weights[rows] for rows in partition.leaves]
    masses = [held.sum() for held in weights]
    drawn = [rng.choice(r, p=w / w.sum()) for r, w in zip(partition.leaves, weights, strict=True)]

    starts, probs = [], []
    for t, stage in enumerate(stages):
        count, reach = len(stage.parent), np.bincount(topology.pred[t], masses)
        probs.append(reach / np.bincount(stage.parent, reach)[stage.parent])
        # The fewer its siblings, the more a node takes after one of its own paths.
        centres = np.asarray(tree.values[t, :count], float)
        example = observed[np.take(drawn, np.searchsorted(topology.pred[t], np.arange(count))), t]
        share = np.where(stage.siblings > dim, 0.02, 1 / stage.siblings)[:, None]
        starts.append(centres + share * (example - centres))

    with in_float64_on_the_host():
        pairs = products(dim, lags, topology.scenarios * (dim + 1))
        goals = stage_goals(pairs, source)
        limits = (observed.min(0), observed.max(0), source.deviation)
        nodes, root = (np.concatenate(starts), np.concatenate(probs)), (1.0, np.zeros((lags, dim)))
        rows = np.arange(sum(topology.widths))
        grow: Any = partial(_corrected, goals, limits)
        moved, misses = over_stages(grow, root, nodes, rows, stages, topology, np.zeros(dim))
    tree = with_arrays(tree, values=np.asarray(moved.values, tree.values.dtype))
    warn_of_misses(tree, source, stages, misses)
    return partition._replace(tree=tree)


@kernel()
def _corrected(
    goals: Goal, limits: tuple[Array, ...], stage: Stage, parents: tuple[Array, Array], nodes: tuple
) -> tuple[tuple[Array, Array], Array, Array, Array]:
    (lowest, highest, deviation), goal = take(limits, stage.t), goal_of(goals, stage)
    reach, earlier = parents[0], take(parents[1], stage.parent)
    start, probs = nodes[0], jnp.where(stage.live, nodes[1], 0)

    def values_of(moves: Array) -> Array:
        return (start[:, None] + moves * deviation).clip(lowest, highest)

    columns = earlier.reshape(len(start), -1)
    equations = MomentEquations(goal, values_of, stage.parent, len(reach), reach, columns)
    moves = corrected(equations, Nodes(0 * start, probs), tilt=0.0)[0].noise
    values = values_of(moves[:, None])[:, 0]
    earlier = with_newest(earlier, (values - goal.mean) * goal.unit)
    return (probs * take(reach, stage.parent), earlier), values, probs, jnp.zeros(())
