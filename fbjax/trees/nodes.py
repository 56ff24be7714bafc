"""Checking a flat list of nodes and putting it in breadth-first order."""

import numpy as np
from numpy.typing import NDArray

from fbjax.basics.checks import PROBABILITY_TOLERANCE, Numbers
from fbjax.trees.topology import MAX_STAGES, Topology, child_counts


def breadth_first(parent: Numbers) -> tuple[Topology, NDArray[np.int64]]:
    """Return a parent list's topology, and its nodes stage by stage with siblings together."""
    parent = _checked_parents(parent)
    by_parent = np.argsort(parent, kind="stable")
    counts = np.bincount(parent[parent >= 0], minlength=len(parent))
    first_child = 1 + np.cumsum(counts) - counts
    levels = [by_parent[:1]]
    branching: list[NDArray[np.int64]] = []
    while (sizes := counts[levels[-1]]).any() and len(branching) <= MAX_STAGES:
        if not sizes.all():
            raise ValueError(
                f"Node {levels[-1][sizes.argmin()]} ends at stage {len(branching)} while others "
                "go on. Every scenario must reach the last stage: give it a child."
            )
        shift = np.repeat(first_child[levels[-1]] - (np.cumsum(sizes) - sizes), sizes)
        levels.append(by_parent[shift + np.arange(sizes.sum())])
        branching.append(sizes)
    topology, order = Topology(branching), np.concatenate(levels)
    if len(order) < len(parent):
        lost = np.setdiff1d(np.arange(len(parent)), order)[0]
        raise ValueError(f"Node {lost} does not descend from the root: its parents form a cycle.")
    return topology, order


def _checked_parents(parent: Numbers) -> NDArray[np.int64]:
    parent = np.asarray(parent)
    if parent.ndim != 1 or parent.dtype.kind not in "iuf" or (parent != np.floor(parent)).any():
        raise ValueError("parent must be a flat list of whole numbers, with -1 for the root.")
    outside = (parent < -1) | (parent >= len(parent))
    if outside.any():
        raise ValueError(
            f"Node {outside.argmax()} has the parent {parent[outside.argmax()]}, which is not a "
            "node. Parents count from 0, and the root's is -1."
        )
    if (roots := int((parent == -1).sum())) != 1:
        raise ValueError(
            f"A tree has one root, with parent -1; found {roots}. Parents count from 0."
        )
    return parent.astype(np.int64)


def check_probabilities(parent: Numbers, prob: Numbers) -> None:
    parent, prob = np.asarray(parent, np.int64), np.asarray(prob, np.float64)
    if (prob < 0).any():
        raise ValueError(f"Node {prob.argmin()} has the negative probability {prob.min():g}.")
    sums = np.bincount(parent + 1, prob)
    wrong = (np.abs(sums - 1) > PROBABILITY_TOLERANCE) & (np.bincount(parent + 1) > 0)
    if wrong[0]:
        raise ValueError(f"The root's probability is {sums[0]:.9g}. It must be 1.")
    if wrong.any():
        raise ValueError(
            f"The probabilities of node {wrong.argmax() - 1}'s children sum to "
            f"{sums[wrong.argmax()]:.9g}, not 1. Give each node's probability conditional on "
            "its parent."
        )


def first_nodes(topology: Topology) -> NDArray[np.int64]:
    """Return where stages 1..T begin in the breadth-first list of nodes."""
    return np.cumsum([1, *topology.widths[:-1]])


def flat_parents(topology: Topology) -> NDArray[np.int64]:
    """Return each node's parent in the breadth-first list. The root's is -1."""
    counts = np.concatenate(child_counts(topology))
    return np.append(-1, np.repeat(np.arange(len(counts)), counts))


def node_stages(topology: Topology) -> NDArray[np.int64]:
    """Return each node's stage in the breadth-first list. The root's is 0."""
    return np.repeat(np.arange(topology.stages + 1), [1, *topology.widths])


def node_names(parent: NDArray[np.int64]) -> list[str]:
    """Name breadth-first nodes ROOT, ROOT_0, ROOT_0_1, ...: each child adds its rank."""
    names = ["ROOT"]
    ranks = np.arange(len(parent)) - np.searchsorted(parent, parent)
    for above, rank in zip(parent[1:].tolist(), ranks[1:].tolist(), strict=True):
        names.append(f"{names[above]}_{rank}")
    return names
