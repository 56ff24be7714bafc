"""Keeping nodes of probability 0 from changing any result."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.kernels import kernel, to_device, to_host
from fbjax.trees.layout import node_mask
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree, absolute_probs, node_probabilities, tree_of_stages, with_arrays


@kernel()
def possible_nodes(tree: Tree) -> Array:
    """Mark the nodes (T, N) that have no probability of 0 on the way to them."""
    return node_probabilities(with_arrays(tree, probs=(tree.probs != 0).astype(np.int32))) > 0


@kernel()
def fill_impossible_nodes(tree: Tree) -> Tree:
    """Each impossible node takes the value of a possible one, so that it sets no scale."""
    possible = possible_nodes(tree)
    stand_ins = lax.stop_gradient(tree.values)[np.arange(tree.stages), possible.argmax(1)]
    impossible = (node_mask(tree.topology) & ~possible)[..., None]
    return dataclasses.replace(tree, values=jnp.where(impossible, stand_ins[:, None], tree.values))


def possible_part(tree: Tree) -> Tree:
    """Drop the impossible nodes, or give them harmless values if the tree's shape must stay."""
    if not is_concrete(tree):
        return fill_impossible_nodes(tree)
    possible, branching = absolute_probs(with_arrays(tree, probs=np.asarray(tree.probs) != 0)), []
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
