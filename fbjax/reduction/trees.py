"""Lowering the exact nested distance from a small tree to a large one.

Two steps take turns, after Kovacevic and Pichler. Given the optimal coupling, each value becomes
the centre of the values coupled to it. Given the costs, each node's probabilities solve a small
barycentre problem. A step counts only if the exact distance falls.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from fbjax.basics.types import Floats, Indices
from fbjax.distances.recursion import SolvedTile, recurse
from fbjax.distances.stage_costs import StageCost
from fbjax.kernels.driver import report
from fbjax.quantizers.lloyd.on_host import cell_means, cell_medians
from fbjax.reduction.costs import Cost, PathSet
from fbjax.reduction.free_points import free_points
from fbjax.transport.solvers import Solver
from fbjax.trees.layout import parent_nodes
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree, absolute_probs, tree_of_stages, with_arrays

MAX_NODE_PAIRS = 100_000_000
_START_PAIRS = 200_000  # of all starts together
_MOST_STARTS = 8
_MOST_ROUNDS = 40
_TOLERANCE = 1e-4
_BARYCENTRE_CELLS = 60_000  # only the heaviest pairs enter a stage's linear program
_LEAST_PROBABILITY = 1e-9


class CoupledTree(NamedTuple):
    """A small tree, and its optimal coupling with the large one."""

    tree: Tree
    cost: float
    joint: list[Floats]  # for the roots and each stage: the mass of each pair of nodes
    cost_to_go: list[Floats]  # for the same: the least cost of the stages after them


def reduced_tree(large: Tree, topology: Topology, order: int, rng: np.random.Generator) -> Tree:
    pairs = int(np.dot(large.topology.widths, topology.widths))
    if pairs > MAX_NODE_PAIRS:
        raise ValueError(
            f"Reducing needs {pairs:,} pairs of nodes, above the limit of {MAX_NODE_PAIRS:,}. Ask "
            'for a smaller tree, or cluster the scenarios with method="stagewise".'
        )
    best, starts = None, min(_MOST_STARTS, max(1, _START_PAIRS // pairs))
    for start in range(starts):
        first = initial_tree(large, topology, order, rng)
        for done, fit in enumerate(improvements(large, first, order)):
            report(f"Reducing, start {start + 1} of {starts}", done, _MOST_ROUNDS + 1)
            best = (fit.cost, fit.tree) if best is None or fit.cost < best[0] else best
    assert best is not None
    return best[1]


def improvements(large: Tree, small: Tree, order: int) -> Iterator[CoupledTree]:
    """Yield the first tree, and then ever closer ones, each with its coupling."""
    yield (fit := _coupled(large, small, order))
    for _ in range(_MOST_ROUNDS):
        for tree in _proposals(large, fit, order):
            if (tried := _coupled(large, tree, order)).cost < fit.cost * (1 - _TOLERANCE):
                yield (fit := tried)
                break
            if tried.cost < fit.cost:  # too little to go on for, and yet worth keeping
                yield tried
                return
        else:
            return


def _proposals(large: Tree, fit: CoupledTree, order: int) -> Iterator[Tree]:
    """Changing all stages' probabilities at once usually helps. Changing one's always does."""
    values, probs = np.array(fit.tree.values), np.array(fit.tree.probs)
    for t, joint in enumerate(fit.joint[1:]):
        theirs, width = np.asarray(large.values[t, : len(joint)]), joint.shape[1]
        values[t, :width] = _centres(theirs, joint, values[t, :width], order)
        probs[t, :width] = _barycentres(large, fit, t, values[t, :width], order)
    moved = with_arrays(fit.tree, values=values)
    yield with_arrays(moved, probs=probs)
    for t in np.flatnonzero((probs != fit.tree.probs).any(1))[::-1]:
        only = np.where(np.arange(len(probs))[:, None] == t, probs, fit.tree.probs)
        yield with_arrays(moved, probs=only)
    yield moved


def _coupled(large: Tree, small: Tree, order: int) -> CoupledTree:
    shapes = list(zip((1, *large.topology.widths), (1, *small.topology.widths), strict=True))
    joint: list[Floats] = [np.ones(shape) for shape in shapes]
    cost_to_go: list[Floats] = [np.zeros(shape) for shape in shapes]

    def keep(notes: Array, solved: SolvedTile) -> Array:
        x, y, t = solved.a, solved.b, int(solved.t)
        cost_to_go[t][x.parents[:, None], y.parents] = solved.values[..., 0]
        assert solved.plans is not None
        rank_a, rank_b, p, q = np.nonzero(x.written.T[:, None, :, None] & y.written.T[:, None, :])
        masses = solved.plans[rank_a, rank_b, p, q]
        joint[t + 1][x.members[p, rank_a], y.members[q, rank_b]] = masses
        return notes

    recurse(large, small, StageCost(order), Solver("exact"), visit=keep, plans=True)
    parents = zip(parent_nodes(large.topology), parent_nodes(small.topology), strict=True)
    for t, (theirs, ours) in enumerate(parents):
        joint[t + 1] *= joint[t][theirs[: shapes[t + 1][0]]][:, ours[: shapes[t + 1][1]]]
    return CoupledTree(small, float(cost_to_go[0][0, 0]), joint, cost_to_go)


def _centres(theirs: Floats, joint: Floats, ours: Floats, order: int) -> Floats:
    """Means, or at order 1 some steps toward the medians. A node with no mass stays."""
    big, small = np.nonzero(joint)
    coupled = (theirs[big], joint[big, small], small, ours)
    return cell_means(*coupled) if order == 2 else cell_medians(*coupled, steps=30, softening=1e-6)


def _barycentres(large: Tree, fit: CoupledTree, t: int, values: Floats, order: int) -> Floats:
    """The stage's probabilities, from one transport plan for each coupled pair of parents."""
    from fbjax.linear.highs import solve_standard_form  # most commands never need highspy

    theirs, ours = Groups(large.topology, t), Groups(fit.tree.topology, t)
    old = np.asarray(fit.tree.probs[t, : len(values)])
    parent = np.repeat(range(ours.count), ours.sizes)
    mass = fit.joint[t] * (ours.sizes > 1)
    big, small = np.nonzero(mass > 1e-9 * mass.max())
    if not len(big):
        return old
    share = mass[big, small] / mass.sum(0)[small]
    most = max(ours.count, _BARYCENTRE_CELLS // (theirs.size * ours.size))
    if len(big) > most:  # an even sample of the pairs stands for them all
        by_parent = np.argsort(small, kind="stable")
        levels = (np.arange(most) + 0.5) / most * share.sum()
        draws = by_parent[share[by_parent].cumsum()[:-1].searchsorted(levels)]
        picked, times = np.unique(draws, return_counts=True)
        big, small, share = big[picked], small[picked], times / times.max()

    # A variable for each pair of children, and then one for each new probability.
    real_a = np.arange(theirs.size) < theirs.sizes[big, None]
    real_b = np.arange(ours.size) < ours.sizes[small, None]
    pair, i, j = np.nonzero(real_a[:, :, None] & real_b[:, None])
    child_a, child_b = theirs.starts[big[pair]] + i, ours.starts[small[pair]] + j
    gaps = np.linalg.norm(large.values[t, child_a] - values[child_b], axis=-1)
    costs = gaps**order + fit.cost_to_go[t + 1][child_a, child_b]
    _, first_a, row = np.unique(pair * theirs.size + i, True, True)
    _, first_b, column = np.unique(pair * ours.size + j, True, True)

    def picking(entries: np.ndarray, count: int) -> sparse.coo_array:
        places = (np.arange(len(entries)), entries)
        return sparse.coo_array((np.ones(len(entries)), places), (len(entries), count))

    by_row = [picking(row, len(first_a)).T, None]
    by_column = [picking(column, len(first_b)).T, -picking(child_b[first_b], len(old))]
    equations = sparse.block_array([by_row, by_column])
    prices = np.append(share[pair] * costs / (costs.mean() or 1), np.zeros(len(old)))
    totals = np.append(large.probs[t, child_a[first_a]], np.zeros(len(first_b)))
    if (found := solve_standard_form(prices, equations, totals)) is None:
        return old
    new = np.where(np.isin(parent, small), found[0][len(pair) :].clip(_LEAST_PROBABILITY), old)
    return new / np.bincount(parent, new)[parent]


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
