"""Cutting a tree into tiles: a few nodes of one stage, each with its padded descendants."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from fbjax._numerics import known
from fbjax.kernels.devices import device
from fbjax.kernels.sizes import Rounding, coarsely, shared_shapes, tile_width
from fbjax.kernels.staging import backend, staging
from fbjax.kernels.tables import take
from fbjax.trees.groups import Groups
from fbjax.trees.layout import parent_nodes, scenario_nodes
from fbjax.trees.topology import Topology


class Tile(NamedTuple):
    """P nodes just above stage t, and M members of each: its children, or later descendants.

    Padding repeats the last real entry, so that a kernel only ever meets valid problems.
    """

    t: Array
    parents: Array  # (P,), counted within the stage before t
    members: Array  # (P, M), counted within their own stage
    live: Array  # (P, M): the members that are not padding
    real: Array  # (P,): the parents that are not padding

    @property
    def ranks(self) -> Array:
        """Each member's place among those of its parent."""
        return self.members - self.members[:, :1]

    @property
    def written(self) -> Array:
        return self.live & self.real[:, None]


class Turns(NamedTuple):
    """Rows of a table in which consecutive stages take turns, as only two are needed at a time."""

    width: int

    @property
    def rows(self) -> int:
        return 2 * self.width

    def parents(self, tile: Tile) -> Array:
        return (tile.t & 1) * self.width + tile.parents

    def members(self, tile: Tile) -> Array:
        return (~tile.t & 1) * self.width + tile.members


class Work(NamedTuple):
    """What a kernel does for one member, which decides the shapes of its tiles."""

    elements: int  # the numbers that it holds
    passes: int = 1  # how often it goes over them
    rounding: Rounding = coarsely
    parent_elements: int = 0  # those that it holds for a parent, however many members it has
    lone_elements: int | None = None  # if only children have a simpler kernel of their own


def tiles(
    topology: Topology,
    stages: Iterable[int],
    work: Work,
    depth: int = 1,
    leftmost: bool = False,
) -> list[Tile]:
    """Batches of tiles for these stages, in their order.

    The members lie `depth` stages below their parent, or at the last stage. With `leftmost`, each
    stage gives only its first parent.
    """
    stages = tuple(int(t) for t in stages)
    return _tiles(topology, stages, work, depth, leftmost, (staging(), device()))


@functools.lru_cache(maxsize=32)
def _tiles(
    topology: Topology, stages: tuple[int, ...], work: Work, depth: int, leftmost: bool, _: object
) -> list[Tile]:
    groups = [Groups(topology, t, min(t + depth, topology.stages) - 1) for t in stages]
    counts = [1 if leftmost else stage.count for stage in groups]
    effort = [
        math.inf if work.lone_elements and stage.size == 1 else count * work.elements * work.passes
        for stage, count in zip(groups, counts, strict=True)
    ]
    sizes = [size for (size,) in shared_shapes([(work.rounding(g.size),) for g in groups], effort)]
    widest = {
        size: max(count for count, s in zip(counts, sizes, strict=True) if s == size)
        for size in set(sizes)
    }
    batches = []
    for size, run in itertools.groupby(range(len(stages)), sizes.__getitem__):
        elements = (size == 1 and work.lone_elements) or size * work.elements + work.parent_elements
        width = 1 if leftmost else tile_width(widest[size], elements)
        parts = [stage_tiles(stages[i], groups[i], counts[i], width, size) for i in run]
        batches.append(joined(parts))
    return batches


def by_shape(batches: list[Tile]) -> list[Tile]:
    """One batch for each shape, where the order of the tiles does not matter."""
    sizes = sorted({batch.live.shape[-1] for batch in batches})
    return [joined([b for b in batches if b.live.shape[-1] == size]) for size in sizes]


def joined(batches: list[Tile]) -> Tile:
    return Tile(*(known(np.concatenate(parts)) for parts in zip(*batches, strict=True)))


def stage_tiles(t: int, groups: Groups, count: int, width: int, size: int) -> Tile:
    """A batch of tiles of `width` parents and `size` members, over the first `count` groups."""
    slots = np.arange(-(-count // width) * width, dtype=np.int32).reshape(-1, width)
    parents = slots.clip(max=count - 1)
    sizes, ranks = groups.sizes[parents][..., None], np.arange(size)
    members = (groups.starts[parents][..., None] + np.minimum(ranks, sizes - 1)).astype(np.int32)
    fields = (np.full(len(slots), t, np.int32), parents, members, ranks < sizes, slots < count)
    return Tile(*map(known, fields))


def window_of(topology: Topology, tile: Tile, width: int) -> tuple[Array, Array, Array]:
    """A tile's `width` stages, which of them exist, and each member's nodes there, (P, M, W).

    The width is 1, 2 or the tree's height. The last stage stands in for those beyond it.
    """
    xp, stages = backend(), tile.t + np.arange(width, dtype=np.int32)
    inside, stages = stages < topology.stages, xp.minimum(stages, topology.stages - 1)
    nodes = tile.members[..., None]
    if width > 2:
        nodes = take(scenario_nodes(topology), (stages, nodes))
    elif width == 2:
        nodes = xp.concatenate([take(parent_nodes(topology), (stages[1], nodes)), nodes], axis=-1)
    return stages, inside, nodes
