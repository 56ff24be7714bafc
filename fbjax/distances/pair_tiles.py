"""Cutting the pairs of nodes of two trees into tiles of a few shapes."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from fbjax.kernels import fine_size, pytree, static
from fbjax.kernels.sizes import Shape, shared_shapes
from fbjax.traversal.tiles import Tile, joined, stage_tiles
from fbjax.trees.topology import Groups, Topology

# How often a solver goes over a cost cell, roughly. It decides how much padding is worth having.
_PASSES = {"exact": 100, "sinkhorn": 10_000, "scipy": 100_000}


class TileShape(NamedTuple):
    """The shape of a tile: children and parents in each tree."""

    m: int
    n: int
    p: int
    q: int
    on_line: bool  # whether the sorted coupling solves it


@pytree
class PairTile:
    """Two rows of the `PairSchedule`'s tables for this shape."""

    t: Array
    row_a: Array
    row_b: Array
    shape: TileShape = static()


class PairSchedule(NamedTuple):
    batches: list[PairTile]  # from the last stage to the first
    tables: dict[TileShape, tuple[Tile, Tile]]


@functools.lru_cache(maxsize=16)
def schedule_pairs(
    a: Topology, b: Topology, first: int, solver: str, line_at_end: bool, tile_elements: int
) -> PairSchedule:
    """Cut the stages from index `first` on into tiles."""
    stages = list(reversed(range(first, a.stages)))
    groups = {t: (Groups(a, t), Groups(b, t)) for t in stages}
    shapes = {}
    if line_at_end:
        # The sorted coupling stores no cost cells, so its tiles can be much larger.
        shapes[stages[0]] = TileShape(*_ideal_shape(*groups[stages[0]], 8 * tile_elements), True)
    general = [t for t in stages if t not in shapes]
    ideal = _no_wider([_ideal_shape(*groups[t], tile_elements // 8) for t in general])
    effort = [
        _PASSES[solver] * math.ceil(groups[t][0].count / p) * math.ceil(groups[t][1].count / q)
        for t, (_, _, p, q) in zip(general, ideal, strict=True)
    ]
    for t, (m, n, p, q) in zip(general, shared_shapes(ideal, effort), strict=True):
        shapes[t] = TileShape(m, n, p, q, False)

    batches: list[PairTile] = []
    parts: dict[TileShape, tuple[list[Tile], list[Tile]]] = {x: ([], []) for x in shapes.values()}
    for shape, run in itertools.groupby(stages, shapes.__getitem__):
        pairs = []
        for t in run:
            rows = []
            for side, group, width, size in zip(
                parts[shape], groups[t], (shape.p, shape.q), (shape.m, shape.n), strict=True
            ):
                before = sum(len(part.t) for part in side)
                side.append(stage_tiles(t, group, np.arange(group.count), width, size))
                rows.append(before + np.arange(len(side[-1].t), dtype=np.int32))
            grid = np.meshgrid(np.full(1, t, np.int32), *rows, indexing="ij")
            pairs.append(np.reshape(grid, (3, -1)))
        stage, row_a, row_b = np.concatenate(pairs, axis=1)
        batches.append(PairTile(stage, row_a, row_b, shape))
    return PairSchedule(batches, {shape: (joined(x), joined(y)) for shape, (x, y) in parts.items()})


def _ideal_shape(a: Groups, b: Groups, cells: int) -> tuple[int, int, int, int]:
    m, n = fine_size(a.size), fine_size(b.size)
    return m, n, *tile_widths(a.count, b.count, cells // (m * n))


def tile_widths(rows: int, columns: int, pairs: int) -> tuple[int, int]:
    """Choose how many parents of each side go into a tile of about this many pairs."""
    p = _even_width(rows, max(1, math.isqrt(pairs), pairs // columns))
    return p, _even_width(columns, max(1, pairs // p))


def _even_width(count: int, most: int) -> int:
    """Split `count` evenly. Only a lone tile is padded, so that other trees share its kernel."""
    tiles = math.ceil(count / most)
    return fine_size(count) if tiles == 1 else math.ceil(count / tiles)


def _no_wider(shapes: Sequence[Shape]) -> list[Shape]:
    """Limit each shape to the first one with as many children, whose kernel can then serve it."""
    widest: dict[tuple[int, int], tuple[int, int]] = {}
    narrowed: list[Shape] = []
    for m, n, p, q in shapes:
        most_p, most_q = widest.setdefault((m, n), (p, q))
        narrowed.append((m, n, min(p, most_p), min(q, most_q)))
    return narrowed
