"""Cutting a tree into tiles: a few nodes of one stage, each with its padded descendants."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from fbjax.kernels import coarse_size, pytree, static, tracing
from fbjax.kernels.devices import device
from fbjax.kernels.sizes import Rounding, shared_shapes, tile_width
from fbjax.trees.topology import Groups, Topology


@pytree
class Tile:
    """P nodes just above stage t, and M members of each: its children, or later descendants.

    Padding repeats the last real entry, so that a kernel only ever meets valid problems. A batch
    has one more leading axis.
    """

    t: Any
    parents: Any  # (P,), counted within the stage before t
    members: Any  # (P, M), counted within their own stage
    live: Any  # (P, M): the members that are not padding
    real: Any  # (P,): the parents that are not padding
    widest: int = static()  # the largest M of this stage

    @property
    def written(self) -> Any:
        return self.live & self.real[..., None]


class Work(NamedTuple):
    """What a kernel does for one member, which decides the shapes of its tiles."""

    elements: int  # the numbers that it holds
    passes: int = 1  # how often it goes over them
    rounding: Rounding | None = coarse_size  # None if the kernel takes no padded members
    parent_elements: int = 0  # those that it holds for a parent, however many members it has
    lone_elements: int | None = None  # if only children have a simpler kernel of their own

    def node_by_node(self, factor: int) -> "Work":
        """The work of a kernel that a CPU runs node by node, in tiles wider by this factor."""
        factor = 1 if device().is_accelerator else factor
        return self._replace(elements=self.elements // factor, passes=self.passes * factor)


class _Part(NamedTuple):
    """Parents of one stage that get the same number of members."""

    t: int
    groups: Groups
    parents: np.ndarray
    size: int


def tiles(
    topology: Topology, stages: Iterable[int], work: Work, depth: int = 1, leftmost: bool = False
) -> list[Tile]:
    """Batches of tiles for these stages, in their order.

    The members lie `depth` stages below their parent, or at the last stage. With `leftmost`, each
    stage gives only its first parent.
    """
    settings = (tracing(), device(), jax.config.jax_disable_jit)  # type: ignore[attr-defined]
    return _tiles(topology, tuple(int(t) for t in stages), work, depth, leftmost, settings)


@functools.lru_cache(maxsize=32)
def _tiles(
    topology: Topology, stages: tuple[int, ...], work: Work, depth: int, leftmost: bool, _: object
) -> list[Tile]:
    # A CPU pads to share kernels between stages. An accelerator would pay for that in work.
    sharing = work.rounding is not None and not device().is_accelerator
    parts = []
    for t in stages:
        groups = Groups(topology, t, min(t + depth, topology.stages) - 1)
        sizes = groups.sizes[:1] if leftmost else groups.sizes
        if sharing:
            parts.append(_Part(t, groups, np.arange(len(sizes)), groups.size))
            continue
        kind = sizes if work.rounding is None else np.floor(np.log(sizes) / np.log(1.5))
        alike = (np.flatnonzero(kind == one) for one in np.unique(kind))
        parts += [_Part(t, groups, rows, int(sizes[rows].max())) for rows in alike]
    parts = _with_shared_sizes(parts, work) if sharing else parts
    widest = {part.t: part.size for part in parts}
    by_size = sorted(parts, key=lambda part: len(part.parents))
    most_parents = {part.size: len(part.parents) for part in by_size}

    def shape_of(part: _Part) -> tuple[int, int, int]:
        lone = part.size == 1 and work.lone_elements
        elements = lone or part.size * work.elements + work.parent_elements
        count = len(part.parents) if device().is_accelerator else most_parents[part.size]
        return 1 if leftmost else tile_width(count, elements), part.size, widest[part.t]

    return [
        joined([stage_tiles(part.t, part.groups, part.parents, *shape) for part in run])
        for shape, run in itertools.groupby(parts, shape_of)
    ]


def _with_shared_sizes(parts: list[_Part], work: Work) -> list[_Part]:
    assert work.rounding
    effort = [
        math.inf if work.lone_elements and size == 1 else len(parents) * work.elements * work.passes
        for _, _, parents, size in parts
    ]
    shapes = shared_shapes([(work.rounding(part.size),) for part in parts], effort)
    return [part._replace(size=size) for part, (size,) in zip(parts, shapes, strict=True)]


def joined(batches: list[Tile]) -> Tile:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def stage_tiles(
    t: int, groups: Groups, parents: np.ndarray, width: int, size: int, widest: int = 0
) -> Tile:
    """A batch of tiles of `width` of these parents, and `size` members."""
    slots = np.arange(-(-len(parents) // width) * width).reshape(-1, width)
    real, parents = slots < len(parents), parents[slots.clip(max=len(parents) - 1)].astype(np.int32)
    sizes, ranks = groups.sizes[parents][..., None], np.arange(size)
    members = (groups.starts[parents][..., None] + np.minimum(ranks, sizes - 1)).astype(np.int32)
    return Tile(np.full(len(slots), t, np.int32), parents, members, ranks < sizes, real, widest)
