"""The forward pass: growing a tree from the root, a tile of nodes at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array
from jax.typing import DTypeLike

from fbjax.kernels.batching import kept, recomputed
from fbjax.kernels.loops import fill
from fbjax.kernels.staging import backend
from fbjax.kernels.tables import blank_tables, put, side_by_side, take
from fbjax.processes.dynamics import Belief, Dynamics, State, size_of
from fbjax.trees.beliefs import for_children
from fbjax.trees.layout import parent_widths
from fbjax.trees.tiles import Tile, Turns, Work, tiles
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree

Notes = TypeVar("Notes")


class Children(NamedTuple):
    """Those of a tile's parents. The leading axes are (parents, children)."""

    values: Array
    probs: Array
    beliefs: Belief


def grow(
    dynamics: Dynamics,
    topology: Topology,
    batches: list[Tile],
    first: Belief,
    branch: Callable[[Tile, Belief, Notes], tuple[Children, Notes]],
    notes: Notes,
) -> tuple[Tree, Notes]:
    """Give each tile the children that `branch` chooses. It may keep `notes` as it goes."""
    xp = backend()
    turns = Turns(int(parent_widths(topology)[-1]))

    def step(carry: tuple[Array, Belief, Notes], tile: Tile) -> tuple[Array, Belief, Notes]:
        nodes, beliefs, notes = carry
        new, notes = branch(tile, kept(take(beliefs, turns.parents(tile))), notes)
        rows = side_by_side(new.values, new.probs)
        nodes = put(nodes, (tile.t, tile.members), rows, tile.written, spare_row=True)
        inner = tile.written & (tile.t + 1 < topology.stages)
        beliefs = put(beliefs, turns.members(tile), new.beliefs, inner, spare_row=True)
        return nodes, beliefs, notes

    shape = (topology.stages + 1, topology.scenarios, dynamics.dim + 1)
    start = (xp.zeros(shape, dynamics.dtype), blank_tables(turns.rows + 1, first))
    nodes, _, notes = fill(step, (*start, notes), batches, "Forward pass", recomputed)
    root = xp.zeros(dynamics.dim, dynamics.dtype)
    return Tree(nodes[:-1, :, :-1], nodes[:-1, :, -1], root, topology), notes


def tree_from_noise(
    dynamics: Dynamics, topology: Topology, draw: Callable[[Tile], tuple[Array, Array]]
) -> Tree:
    """Run the process on the noise (P, B, noise_dim) that `draw` gives, with its probabilities."""

    def branch(tile: Tile, states: State, _: None) -> tuple[Children, None]:
        noise, probs = draw(tile)
        states, values = for_children(dynamics, "step", states, tile.t, noise)
        return Children(values, probs, states), None

    work = Work(size_of(dynamics.start()) + dynamics.noise_dim)
    batches = tiles(topology, range(topology.stages), work)
    return grow(dynamics, topology, batches, dynamics.start(), branch, None)[0]


def equal_probs(tile: Tile, dtype: DTypeLike) -> Array:
    live = tile.live.astype(dtype)
    return live / live.sum(1, keepdims=True)
