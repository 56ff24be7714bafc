"""What each node's history says about a process's state."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from fbjax.kernels import blank_tables, cond, node_kernel, repeated
from fbjax.kernels.tables import NOWHERE
from fbjax.processes.dynamics import Belief, Dynamics, size_of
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
from fbjax.trees.layout import parent_widths
from fbjax.trees.tree import Tree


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
