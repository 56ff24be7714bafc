"""Twins are siblings of equal value. Nobody can tell them apart, so they must share a future."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbjax.trees.topology import Groups, Topology, child_counts
from fbjax.trees.tree import Tree, tree_of_stages


def twin_stages(tree: Tree) -> list[int]:
    """Return the indices of the stages, but the last, that hold twins."""
    values, found = np.asarray(tree.values), []
    for t, counts in enumerate(child_counts(tree.topology)[:-1]):
        parent, nodes = _parents(counts), values[t, : counts.sum()]
        suspect = counts.max() > 1 and _may_repeat(parent, nodes)
        if suspect and len(_twin_sets(parent, nodes)[0]) < len(nodes):
            found.append(t)
    return found


def _parents(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.repeat(np.arange(len(counts)), counts)


def _may_repeat(parent: NDArray[np.int64], values: np.ndarray) -> bool:
    """Rule twins out quickly, by sorting a hash of each node."""
    mixed = (values * np.sqrt(np.arange(1, values.shape[1] + 1))).sum(1) + 0.0
    keys = np.sort(mixed.view(np.int64) + parent * 0x9E3779B97F4A7C1)
    return bool((keys[1:] == keys[:-1]).any())


def _twin_sets(parent: NDArray[np.int64], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first node of each set of twins, ordered by parent, and each node's set."""
    rows = np.column_stack([parent, values + 0.0])
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


def twins_differ_later(tree: Tree) -> bool:
    """Test whether some twins have different subtrees, by a checksum of each subtree."""
    values, probs = np.asarray(tree.values, float), np.asarray(tree.probs, float)
    mixture = np.random.default_rng(0).normal(size=tree.dim)
    future: np.ndarray = np.zeros(tree.topology.scenarios)
    for t, counts in reversed(list(enumerate(child_counts(tree.topology)))):
        parent, nodes = _parents(counts), values[t, : counts.sum()]
        first, group = _twin_sets(parent, nodes)
        if abs(future - future[first][group]).max() > 1e-6:
            return True
        scores = (nodes - nodes[0]) / np.where(nodes.std(0) > 0, nodes.std(0), 1)
        future = np.bincount(parent, probs[t, : len(nodes)] * np.sin(scores @ mixture + 2 * future))
    return False


def with_twins_merged(tree: Tree) -> Tree:
    """Merge twins into one node, which has the children of them all. The scenarios stay."""
    all_values, all_probs = np.asarray(tree.values), np.asarray(tree.probs)
    branching, values = [], []
    probs: list[Any] = []
    merged, share = np.zeros(1, int), np.ones(1)  # each old node's new one, and its part in that
    for t, counts in enumerate(child_counts(tree.topology)):
        old_parent, nodes = _parents(counts), all_values[t, : counts.sum()]
        parent, mass = merged[old_parent], share[old_parent] * all_probs[t, : len(nodes)]
        first, merged = _twin_sets(parent, nodes)
        total, size = np.bincount(merged, mass), np.bincount(merged)
        share = np.divide(mass, total[merged], out=1 / size[merged], where=total[merged] > 0)
        branching.append(np.bincount(parent[first]))
        values.append(nodes[first])
        probs.append(total.astype(all_probs.dtype))
    new = tree_of_stages(Topology(branching), values, probs)
    return dataclasses.replace(tree, values=new.values, probs=new.probs, topology=new.topology)


def postpone_branching(topology: Topology, constant: NDArray[np.bool_]) -> Topology:
    """Postpone the branching of each `constant` stage to the next one that varies, if any."""
    branching: list[int | NDArray[np.int64]] = []
    first = 0
    for t in range(topology.stages):
        postponed = constant[t] and not constant[t:].all()
        branching.append(1 if postponed else Groups(topology, first, t).sizes)
        first = first if postponed else t + 1
    return Topology(branching)
