"""Giving a tree of observed paths their mean and covariance, within the observed range."""

import dataclasses
from functools import partial

import numpy as np
from jax import Array

from fbjax._numerics import known
from fbjax.processes.moments import sample_moments
from fbjax.processes.paths import Paths
from fbjax.quantizers.matching.correction import Correction, Nodes
from fbjax.quantizers.matching.goals import goal_of, lags_wanted, lists_all, products, stage_goals
from fbjax.quantizers.matching.misses import warn_of_misses
from fbjax.quantizers.matching.recolouring import recoloured
from fbjax.quantizers.matching.stages import (
    Stage,
    checked_lags,
    compared_lags,
    over_stages,
    remembered,
    stages_of,
)
from fbjax.quantizers.observed import Partition


def matched_partition(paths: Paths, partition: Partition, seed: Array) -> Partition:
    """The nodes keep their paths and probabilities, and their values move as little as will do."""
    tree, observed = partition.tree, known(paths.values.astype(float))
    topology, dim = tree.topology, tree.dim
    stages = stages_of(topology, dim, dim)
    lags = compared_lags(stages)
    moments = sample_moments(observed, known(paths.weights), lags)
    goals = stage_goals(products(dim, lags, topology.scenarios * (dim + 1)), moments)
    correlations, listed = moments.correlations, lists_all(goals.products, dim, lags)
    lowest, highest, deviation = observed.min(0), observed.max(0), moments.deviation
    rng = np.random.default_rng(int(seed))
    masses = [paths.weights[rows].sum() for rows in partition.leaves]
    chances = [paths.weights[rows] / paths.weights[rows].sum() for rows in partition.leaves]
    drawn = np.array(
        [rng.choice(rows, p=p) for rows, p in zip(partition.leaves, chances, strict=True)]
    )

    def grow(parents: tuple[Array, Array], stage: Stage) -> tuple[tuple, tuple[Array, Array]]:
        t, count, goal = int(stage.t), len(stage.parent), goal_of(goals, stage)
        reach, earlier = parents[0], parents[1][stage.parent]
        centres = tree.values[t, :count].astype(float)
        probs = known(np.bincount(topology.pred[t], masses)) / reach[stage.parent]
        # The fewer its siblings, the more a node takes after one of its own paths.
        example = observed[drawn[np.searchsorted(topology.pred[t], np.arange(count))], t]
        share = np.where(stage.siblings > dim, 0.02, 1 / stage.siblings)[:, None]
        start = centres + share * (example - centres)

        def values_of(moves: Array) -> Array:
            return (start[:, None] + moves * deviation[t]).clip(lowest[t], highest[t])

        columns = earlier.reshape(count, -1)
        correction = Correction(goal, values_of, stage.parent, len(reach), reach, columns, 0.0)
        still = 0 * start
        nodes, used = Nodes(still, probs, values_of(still[:, None])[:, 0]), lags_wanted(stage, lags)
        every_pair = partial(recoloured, correction, targets=correlations[t][None], used=used)
        nodes = correction.applied(nodes, unlisted=None if listed else every_pair)
        earlier = remembered(earlier, (nodes.values - goal.mean) * goal.unit)
        return (probs * reach[stage.parent], earlier), (nodes.values, known(np.zeros(())))

    root = (known(np.ones(1)), known(np.zeros((1, lags, dim))))
    values, misses = over_stages(grow, root, stages)
    tree = dataclasses.replace(tree, values=values.astype(tree.values.dtype))
    source = sample_moments(observed, known(paths.weights), checked_lags(topology))
    warn_of_misses(tree, source, stages, misses)
    return partition._replace(tree=tree)
