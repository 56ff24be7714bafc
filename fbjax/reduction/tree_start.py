"""A first small tree: each node holds nodes of the large one, and clusters their children."""

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.reduction.costs import Cost, PathSet
from fbjax.reduction.free_points import free_points
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree, absolute_probs, tree_of_stages


def initial_tree(large: Tree, topology: Topology, order: int, rng: np.random.Generator) -> Tree:
    """Children are told apart by their mean futures. Too few distinct ones leave a node fewer."""
    futures, reach, cost = _mean_futures(large), absolute_probs(large), Cost("stages", order)
    nodes: list[tuple[Indices, int]] = [(np.zeros(1, np.intp), 0)]  # with their place in `topology`
    branching, values, probs = [], [], []
    for t in range(large.stages):
        theirs, ours = Groups(large.topology, t), Groups(topology, t)
        starts, firsts, below, counts, centres, masses = theirs.starts, ours.starts, [], [], [], []
        for held, place in nodes:
            sizes = theirs.sizes[held]
            shifts = starts[held] - (sizes.cumsum() - sizes)
            rows = shifts.repeat(sizes) + np.arange(sizes.sum())
            weights = np.asarray(reach[t][rows], float)
            count = int(ours.sizes[place])
            cell = _cells(futures[t][rows], weights / weights.sum(), count, cost, rng)
            mass = np.bincount(cell, weights)
            sums = [np.bincount(cell, weights * x) for x in futures[t][rows, 0].T]
            means = np.stack(sums, 1) / mass[:, None]
            ranking = np.argsort(means[:, 0])
            below += [(rows[cell == i], firsts[place] + rank) for rank, i in enumerate(ranking)]
            counts.append(len(mass))
            centres.append(means[ranking])
            masses.append(mass[ranking] / mass.sum())
        nodes = below
        branching.append(counts)
        values.append(np.concatenate(centres))
        probs.append(np.concatenate(masses))
    return tree_of_stages(Topology(branching), values, probs)


def _cells(
    futures: Floats, weights: Floats, count: int, cost: Cost, rng: np.random.Generator
) -> Indices:
    if len(futures) <= count:
        return np.arange(len(futures))
    if count == 1:
        return np.zeros(len(futures), np.intp)
    cloud = PathSet(futures - np.average(futures, 0, weights), weights, 0, cost)
    cell = cost.nearest(cloud.paths, free_points(cloud, count, rng, restarts=1))[0]
    return np.unique(cell, return_inverse=True)[1]


def _mean_futures(tree: Tree) -> list[Floats]:
    """Return for each stage its nodes' mean paths from there on."""
    futures: list[Floats] = []
    for t, width in reversed(list(enumerate(tree.topology.widths))):
        own = np.asarray(tree.values[t, :width, None], float)
        if futures:
            weighted = np.asarray(tree.probs[t + 1, : len(futures[0]), None, None]) * futures[0]
            expected = np.add.reduceat(weighted, Groups(tree.topology, t + 1).starts)
            own = np.concatenate([own, expected], 1)
        futures.insert(0, own)
    return futures
