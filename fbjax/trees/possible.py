"""Keeping nodes of probability 0 from changing any result."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import constant
from fbjax.kernels import kernel, scan, to_device, to_host
from fbjax.trees.groups import Groups
from fbjax.trees.layout import node_mask, parent_nodes
from fbjax.trees.topology import Topology, child_counts
from fbjax.trees.tree import Tree, tree_of_stages


@kernel()
def possible_nodes(tree: Tree) -> Array:
    """(T, N): the nodes with no probability of 0 on the way to them."""

    def descend(above: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return (stage[0] & above[stage[1]],) * 2

    positive = node_mask(tree.topology) & (tree.probs != 0)
    return scan(descend, jnp.ones_like(positive[0]), (positive, parent_nodes(tree.topology)))[1]


@kernel()
def with_harmless_values(tree: Tree) -> Tree:
    """Each impossible node takes the value of a possible one, so that it sets no scale."""
    possible = possible_nodes(tree)
    stand_ins = constant(tree.values)[np.arange(tree.stages), possible.argmax(1)]
    impossible = (node_mask(tree.topology) & ~possible)[..., None]
    return dataclasses.replace(tree, values=jnp.where(impossible, stand_ins[:, None], tree.values))


def possible_by_stage(tree: Tree) -> list[np.ndarray]:
    """`possible_nodes` of a concrete tree, without the padding."""
    possible = [np.ones(1, bool)]
    for probs, counts in zip(np.asarray(tree.probs), child_counts(tree.topology), strict=True):
        possible.append((probs[: counts.sum()] != 0) & possible[-1].repeat(counts))
    return possible[1:]


def possible_part(tree: Tree) -> Tree:
    """The tree without its impossible nodes, or where its shape must stay, with harmless ones."""
    if not is_concrete(tree):
        return with_harmless_values(tree)
    possible, branching = possible_by_stage(tree), []
    if possible[-1].all():
        return tree
    for t, (above, row) in enumerate(itertools.pairwise([np.ones(1, bool), *possible])):
        branching.append(np.add.reduceat(row, Groups(tree.topology, t).starts, dtype=int)[above])
        if not branching[-1].all():
            raise ValueError(f"At stage {t + 1}, all children of a node have the probability 0.")
    values, probs = (
        [x[t, : len(row)][row] for t, row in enumerate(possible)]
        for x in to_host((tree.values, tree.probs))
    )
    part = tree_of_stages(Topology(branching), values, probs)
    part = to_device(part, beside=tree.values) if isinstance(tree.values, Array) else part
    return dataclasses.replace(tree, values=part.values, probs=part.probs, topology=part.topology)
