"""What is known at each node: the state that its history implies, and its future's moments."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax.basics.numerics import einsum, safe_root
from fbjax.kernels import blank_tables, cond, fine_size, node_kernel, repeated
from fbjax.kernels.tables import NOWHERE
from fbjax.processes.dynamics import Belief, Dynamics, size_of
from fbjax.traversal.nodes import (
    Node,
    Visit,
    alternating_rows,
    for_nodes,
    in_tree,
    of_children,
    stacked_rows,
)
from fbjax.traversal.tiles import Work
from fbjax.trees.layout import branching_stages, parent_widths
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


def futures_of(tree: Tree, height: Callable[[int], int]) -> Futures:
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


def parent_beliefs(
    dynamics: Dynamics, tree: Tree, stages: Sequence[int], height: Callable[[int], int] = int
) -> tuple[Belief, np.ndarray]:
    """The beliefs of the nodes just above these stages, and where each stage's begin, (T,)."""
    topology, first = tree.topology, dynamics.first_belief()
    first_row, rows = stacked_rows(parent_widths(topology), stages)
    above, below, recent_rows = alternating_rows("recent", topology)
    recent, kept = blank_tables(((recent_rows,), (height(rows),)), first, first)
    work = Work(dynamics.traits.tried_states * size_of(dynamics.start()), passes=10)
    tables = for_nodes(
        partial(_observed, dynamics=dynamics),
        Visit(topology, range(max(stages, default=0)), work),
        {"values": tree.values, "recent": recent, "kept": kept},
        reads=[above, in_tree("values", topology)],
        writes=[below, of_children("kept", np.append(first_row[1:], -NOWHERE))],
    )
    return tables["kept"], first_row


@node_kernel()
def _observed(_: Node, belief: Belief, values: Array, *, t: Array, dynamics: Dynamics) -> dict:
    return dict.fromkeys(("recent", "kept"), children_beliefs(dynamics, belief, t, values))


def children_beliefs(dynamics: Dynamics, belief: Belief, t: Array, values: Array) -> Belief:
    """The beliefs of one node's children, which have these values."""

    def observed() -> Belief:
        return jax.vmap(dynamics.observe, (None, None, 0))(belief, t, values)

    if not dynamics.traits.hidden:
        return observed()
    # Filtering is most of such a node's work, and leaves need none.
    return cond(t + 1 < dynamics.stages, observed, lambda: repeated(belief, (len(values),)))
