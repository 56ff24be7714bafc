"""What lies ahead of each node of a tree."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fbjax._numerics import array_module, einsum, root
from fbjax.kernels.loops import fold
from fbjax.kernels.sizes import finely
from fbjax.kernels.staging import algorithm, backend
from fbjax.kernels.tables import put, take
from fbjax.trees.layout import branching_stages, parent_widths, stacked_rows
from fbjax.trees.tiles import Tile, Turns, Work, tiles
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree


class Futures(NamedTuple):
    """For the nodes of the stages that branch, the path from the node on: (nodes, T, D).

    A path starts at its node's own stage, and is zero beyond the last one.
    """

    mean: Array
    deviation: Array
    first_row: Array  # (T,): where each stage's nodes begin
    overall: Array  # (T, D): the tree's mean path


def followed_shares(topology: Topology, dim: int, dtype: DTypeLike) -> Array:
    """For each stage, the share of a later spread that the next branching can follow."""
    children = np.append(np.array(topology.widths[1:]) / topology.widths[:-1], 1)
    return np.sqrt(1 - children ** (-2 / dim)).astype(dtype)


def sibling_probs(tree: Tree, tile: Tile) -> Array:
    """(P, B), with zeros as padding and each row scaled to sum to one."""
    probs = array_module(tree.probs).where(tile.live, tree.probs[tile.t, tile.members], 0)
    return probs / probs.sum(1, keepdims=True)


@algorithm()
def futures_of(tree: Tree) -> Futures:
    xp, topology, dtype = backend(), tree.topology, tree.values.dtype
    branching = branching_stages(topology)
    first_row, rows = stacked_rows(np.array(topology.widths), branching)
    branches = xp.asarray(np.isin(np.arange(tree.stages), branching))
    # Each parent's moments from its children's stage on.
    turns = Turns(int(parent_widths(topology)[-1]))

    def blank(rows: int) -> tuple[Array, Array]:
        return tuple(xp.zeros((rows, tree.stages, tree.dim), dtype) for _ in range(2))

    def ascend(carry: tuple, tile: Tile) -> tuple:
        ahead, kept = carry
        inner = tile.t + 1 < tree.stages
        later = take(ahead, xp.where(inner, turns.members(tile), 0))
        mean, variance = (xp.where(inner, moment, 0) for moment in later)
        own = tree.values[tile.t, tile.members][:, :, None]
        mean = xp.concatenate([own, mean[:, :, :-1]], axis=2)
        variance = xp.concatenate([0 * own, variance[:, :, :-1]], axis=2)
        rows = first_row[tile.t] + tile.members
        kept = put(kept, rows, (mean, variance), tile.written & branches[tile.t])

        probs = sibling_probs(tree, tile)
        above = einsum("pb,pbtd->ptd", probs, mean)
        spread = einsum("pb,pbtd->ptd", probs, variance + (mean - above[:, None]) ** 2)
        return put(ahead, turns.parents(tile), (above, spread), tile.real), kept

    work = Work(2 * tree.stages * tree.dim, passes=20, rounding=finely)
    batches = tiles(topology, reversed(range(tree.stages)), work)
    ahead, (mean, variance) = fold(ascend, (blank(turns.rows), blank(max(rows, 1))), batches)
    return Futures(mean, root(variance, 2), first_row, ahead[0][0])
