"""Where a subtree's matrix of scenarios lies in the tree's arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import indices
from fbjax.kernels import kernel, put, take
from fbjax.traversal.nodes import RowIndex, Tables
from fbjax.traversal.tiles import Tile
from fbjax.trees.layout import node_mask, parent_table, parent_widths
from fbjax.trees.topology import Topology


class SubtreeWindows(NamedTuple):
    """Windows of 1 or 2 stages, or of all. The last stage stands in for those beyond it."""

    topology: Topology
    width: int

    @property
    def rows(self) -> RowIndex:
        """Each scenario's nodes, (M, W), in the table "tree"."""
        return RowIndex("tree", self._rows, axes=2)

    @property
    def first_rows(self) -> RowIndex:
        """The rows to write: each node once, in the first scenario that passes through it."""

        def first(tile: Tile) -> np.ndarray:
            rows, inside = self._rows(tile), self._stages(tile) < self.topology.stages
            return np.where((np.diff(rows, axis=2, prepend=-1) > 0) & inside, rows, -1)

        return RowIndex("tree", first, axes=2)

    @property
    def pred(self) -> RowIndex:
        """Each scenario's nodes, counted within the subtree's stage."""
        return RowIndex(None, lambda tile: self._rows(tile) - self._rows(tile)[:, :, :1])

    def _stages(self, tile: Tile) -> np.ndarray:
        return tile.t[:, None, None, None] + indices(self.width)

    def _rows(self, tile: Tile) -> np.ndarray:
        stages = self._stages(tile).clip(max=self.topology.stages - 1)
        nodes = tile.members[..., None]
        if self.width > 2:
            nodes = self.topology.pred[stages, nodes]
        elif self.width == 2:
            nodes = np.concatenate([parent_table(self.topology)[stages[..., 1:], nodes], nodes], 3)
        return stages * self.topology.scenarios + nodes

    def copy_to_all(self, tables: Tables, t: Array, results: Tables) -> Tables:
        """Give every subtree of a regular tree the shift and the probabilities of the first."""
        return tables | {"tree": _copy_to_all(tables["tree"], t, results["tree"], self)}


@kernel("windows", donate=(0,))
def _copy_to_all(
    arrays: tuple, t: Array, first: tuple, windows: SubtreeWindows
) -> tuple[Array, Array]:
    topology, offsets = windows.topology, indices(windows.width)
    stages, slots = jnp.minimum(t + offsets, topology.stages - 1), jnp.arange(topology.scenarios)
    nodes = (take(np.array(topology.widths), stages) // take(parent_widths(topology), t))[:, None]
    twin = slots % nodes  # in the first subtree
    values, probs = take(first, (0, twin * (nodes[-1] // nodes), offsets[:, None]))
    shift, mask = values - take(arrays[0], (stages[:, None], twin)), node_mask(topology)[stages]
    new = (jnp.where(mask[..., None], arrays[0][stages] + shift, 0), jnp.where(mask, probs, 0))
    return put(arrays, stages, new, t + offsets < topology.stages)
