"""What lies ahead of each node of a tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.numerics import einsum, safe_root
from fbjax.kernels import blank_tables, fine_size, node_kernel
from fbjax.traversal.for_nodes import (
    Node,
    Visit,
    alternating_rows,
    for_nodes,
    in_tree,
    of_children,
    stacked_rows,
)
from fbjax.traversal.tiles import Work
from fbjax.trees.layout import branching_stages
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


class Futures(NamedTuple):
    """The mean and deviation of the path from each branching stage's nodes on: (nodes, T, D).

    A path starts at its node's own stage, and is zero beyond the last one.
    """

    mean: Array
    deviation: Array
    first_row: np.ndarray  # (T,): where each stage's nodes begin
    ahead: Array  # its first row is the tree's mean path


def trackable_shares(topology: Topology, dim: int, dtype: DTypeLike) -> Any:
    """ρ = √(1 - b^(-2/D)) by stage: the share of a later spread that the next b children follow."""
    children = np.append(np.array(topology.widths[1:]) / topology.widths[:-1], 1)
    return np.sqrt(1 - children ** (-2 / dim)).astype(dtype)


def live_probs(probs: Array, node: Node) -> Array:
    """The probabilities of a node's children, with zeros as padding and scaled to sum to one."""
    probs = jnp.where(node.live, probs, 0)
    return probs / probs.sum()


def futures_of(tree: Tree, height: Callable[[int], int] = int) -> Futures:
    topology, path = tree.topology, np.zeros((tree.stages, tree.dim), tree.values.dtype)
    first_row, rows = stacked_rows(topology.widths, branching_stages(topology))
    above, below, recent_rows = alternating_rows("ahead", topology)
    ahead, kept = blank_tables(((recent_rows,), (height(rows),)), *[(path, path)] * 2)
    tables = for_nodes(
        _future_moments,
        Visit(topology, reversed(range(tree.stages)), Work(2 * path.size, 20, fine_size)),
        {"children": (tree.values, tree.probs), "ahead": ahead, "kept": kept},
        reads=[in_tree("children", topology), below],
        writes=[above, of_children("kept", first_row)],
    )
    return Futures._make((*tables["kept"], first_row, tables["ahead"][0]))


@node_kernel()
def _future_moments(
    node: Node, children: tuple[Array, Array], later: tuple[Array, Array], *, t: Array
) -> dict:
    """A node's future moments, from each child's mean and variance after its stage (`later`)."""
    own, probs = children[0][:, None], live_probs(children[1], node)
    mean, variance = (jnp.where(t + 1 < x.shape[1], x[:, :-1], 0) for x in later)
    mean, variance = jnp.hstack([own, mean]), jnp.hstack([0 * own, variance])
    expected = einsum("b,btd->td", probs, mean)
    spread = einsum("b,btd->td", probs, variance + (mean - expected) ** 2)
    return {"ahead": (expected, spread), "kept": (mean, safe_root(variance, 2))}
