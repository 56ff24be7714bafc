"""Keeping nodes of probability 0 from changing any result."""

import dataclasses

import numpy as np
from jax import Array

from fbjax._checks import is_concrete
from fbjax._numerics import constant
from fbjax.kernels.loops import scan
from fbjax.kernels.staging import algorithm, backend, staging, to_host
from fbjax.trees.groups import Groups
from fbjax.trees.layout import node_mask, parent_nodes
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, tree_of_stages


@algorithm()
def possible_nodes(tree: Tree) -> Array:
    """(T, N): the nodes with no probability of 0 on the way to them."""

    def descend(above: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return (stage[0] & above[stage[1]],) * 2

    positive = node_mask(tree.topology) & (tree.probs != 0)
    return scan(descend, backend().ones_like(positive[0]), (positive, parent_nodes(tree.topology)))[
        1
    ]


@algorithm()
def with_harmless_values(tree: Tree) -> Tree:
    """Each impossible node takes the value of a possible one, so that it sets no scale."""
    possible = possible_nodes(tree)
    stand_ins = constant(tree.values)[np.arange(tree.stages), possible.argmax(1)]
    impossible = (node_mask(tree.topology) & ~possible)[..., None]
    return dataclasses.replace(
        tree, values=backend().where(impossible, stand_ins[:, None], tree.values)
    )


def possible_part(tree: Tree) -> Tree:
    """The tree without its impossible nodes, or where its shape must stay, with harmless ones."""
    if staging() or not is_concrete(tree):
        return with_harmless_values(tree)
    tree = to_host(tree)
    if (tree.probs[tree.mask] != 0).all():
        return tree
    possible, above = np.asarray(possible_nodes(tree)), np.ones(1, bool)
    branching = []
    for t, width in enumerate(tree.topology.widths):
        counts = np.add.reduceat(possible[t, :width], Groups(tree.topology, t).starts, dtype=int)
        if not counts[above].all():
            raise ValueError(f"At stage {t + 1}, all children of a node have the probability 0.")
        branching.append(counts[above])
        above = possible[t, :width]
    values, probs = (
        [x[t][row] for t, row in enumerate(possible)] for x in (tree.values, tree.probs)
    )
    part = tree_of_stages(Topology(branching), values, probs)
    return dataclasses.replace(tree, values=part.values, probs=part.probs, topology=part.topology)
