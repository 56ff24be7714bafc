"""Static tables that bring all stages to one shape, and a tree's nodes into tiles."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Rows
from fbjax.kernels.devices import device
from fbjax.linear.stage import StageData


class Tiles(NamedTuple):
    stage: Any  # (tiles,)
    node: Any  # (tiles, width), breadth-first; padding repeats a node
    real: Any
    parent: Any  # as tile × width + place
    place: Any  # the same for each node


def tiles_of(parent: Rows, stage: Rows, sizes: "Sizes") -> Tiles:
    widest = max(device().matrix_entries // (sizes.state + sizes.dense + sizes.rows) ** 2, 16)
    counts, widths = np.bincount(stage), 2 ** np.arange(2, widest.bit_length())
    width = int(
        min(widths, key=lambda w: (-(-counts // w)).sum() * (w + device().nodes_per_launch))
    )
    tiles, firsts = -(-counts // width), counts.cumsum() - counts
    own = np.repeat(np.arange(len(counts)), tiles)
    ranks = (np.arange(len(own)) - (tiles.cumsum() - tiles)[own])[:, None] * width + np.arange(
        width
    )
    real, node = (
        ranks < counts[own, None],
        firsts[own, None] + np.minimum(ranks, counts[own, None] - 1),
    )
    place = np.flatnonzero(real)
    parents = place[parent[node].clip(0)]
    narrow = [x.astype(np.int32) for x in (own, node, parents, place)]
    return Tiles._make((*narrow[:2], real, *narrow[2:]))


class Sizes(NamedTuple):
    """The largest over the stages. See `problem.py` for the parts."""

    state: int
    dense: int
    simple: int
    rows: int
    dense_rows: int
    curved: bool

    @property
    def width(self) -> int:
        return self.dense + self.simple + self.dense_rows

    @property
    def blocks(self) -> dict[str, tuple[int, ...]]:
        """The shapes of a node's numbers, which lie one after another in a vector."""
        seen = self.state + self.dense
        return {
            "costs": (self.state + self.width,),
            "offset": (2,),  # its second entry is the constant
            "curvature": (seen * self.curved, seen),
            "coupling": (self.rows, seen),
            "limits": (self.rows + self.dense_rows,),
            "dense_rows": (self.dense_rows, self.dense),
            "room": (2, self.width),
        }

    def places(self) -> dict[str, Rows]:
        """Where each block's entries are in that vector."""
        ends = np.cumsum([np.prod(shape) for shape in self.blocks.values()])
        pairs = zip(self.blocks.items(), ends, strict=True)
        return {
            name: np.arange(end - np.prod(shape), end).reshape(shape)
            for (name, shape), end in pairs
        }


@dataclasses.dataclass
class Roles:
    """What each column and row of a stage is to the solver."""

    stage: StageData
    dense: Rows  # beyond the state after
    simple: Rows
    rows: Rows  # those with an equality, or with a slack column
    dense_rows: Rows

    @classmethod
    def of(cls, stage: StageData) -> "Roles":
        curved: Any = [] if stage.quadratic is None else stage.quadratic.rows
        special = np.union1d(stage.columns[stage.moving.entries], curved).astype(np.intp)
        dense = np.setdiff1d(special, np.append(stage.before, stage.after))
        others = np.setdiff1d(np.arange(stage.width), np.concatenate([dense, stage.after]))
        wide = stage.equal | np.isin(
            np.arange(stage.height), stage.rows[np.isin(stage.columns, others)]
        )
        return cls(
            stage,
            dense,
            np.setdiff1d(others, stage.before),
            np.flatnonzero(wide),
            np.flatnonzero(~wide),
        )

    @property
    def slacks(self) -> Rows:
        """Which of `rows` get a slack column."""
        return np.flatnonzero(~self.stage.equal[self.rows])

    def columns(self, sizes: Sizes) -> Rows:
        """Each column's place in (z, u, v)."""
        places = np.zeros(self.stage.width, np.intp)
        parts = (self.stage.before, self.stage.after, self.dense, self.simple)
        for own, first in zip(
            parts, (0, sizes.state, 2 * sizes.state, sizes.state + sizes.dense), strict=True
        ):
            places[own] = first + np.arange(len(own))
        return places

    def row_places(self, sizes: Sizes) -> Rows:
        """Each row's place among the rows, and then the dense rows."""
        places = np.zeros(self.stage.height, np.intp)
        places[self.rows] = np.arange(len(self.rows))
        places[self.dense_rows] = sizes.rows + np.arange(len(self.dense_rows))
        return places


def sizes_of(roles: Sequence[Roles]) -> Sizes:
    state = max(len(own) for x in roles for own in (x.stage.before, x.stage.after))
    return Sizes(
        state,
        state + max(len(x.dense) for x in roles),
        max(1, *(len(x.simple) + len(x.slacks) for x in roles)),
        max(1, *(len(x.rows) for x in roles)),
        max(len(x.dense_rows) for x in roles),
        any(x.stage.quadratic is not None for x in roles),
    )


class Terms(NamedTuple):
    """A stage's vector of numbers is the sum of factor × feature at each place."""

    place: Any
    feature: Any
    factor: Any
    simple: Any  # A_v
    bounded: Any  # which bounds it has
    is_slack: Any  # for each column
    is_inequality: Any  # for each row


def terms_of(roles: Roles, constant: Any, sizes: Sizes) -> Terms:
    """`constant` holds the slopes of the constant of the stage's cost."""
    stage, at = roles.stage, sizes.places()
    column, row, seen = roles.columns(sizes), roles.row_places(sizes), sizes.state + sizes.dense
    rows, columns = row[stage.rows], column[stage.columns]
    coupled, folded = (rows < sizes.rows) & (columns < seen), rows >= sizes.rows
    entries = np.full(len(rows), -1)
    entries[coupled] = at["coupling"][rows[coupled], columns[coupled]]
    entries[folded] = at["dense_rows"][rows[folded] - sizes.rows, columns[folded] - sizes.state]
    lower, upper = np.where(column < sizes.state, -1, at["room"][:, column - sizes.state])
    slopes = stage.slopes
    parts = [
        (at["costs"][column], slopes.cost),
        (at["offset"][:1], slopes.offset),
        (at["offset"][1:], constant),
        (entries, slopes.entries),
        (at["limits"][row], slopes.limits),
        (lower, -slopes.lower),
        (upper, slopes.upper),
    ]
    if stage.quadratic is not None:
        curved = at["curvature"][column[stage.quadratic.rows], column[stage.quadratic.columns]]
        parts.append((curved, stage.quadratic.slopes))
    listed = [(places[x.row], x.col, x.data) for places, x in ((p, x.tocoo()) for p, x in parts)]
    place, feature, factor = map(np.concatenate, zip(*listed, strict=True))
    endless = place[np.isinf(factor)]
    kept = (place >= 0) & ~np.isin(place, endless)

    simple: Floats = np.zeros((sizes.rows, sizes.simple))
    fixed = ~coupled & ~folded
    simple[rows[fixed], columns[fixed] - seen] = slopes.entries[:, [0]].toarray()[fixed, 0]
    slack = len(roles.simple) + np.arange(len(roles.slacks))
    simple[roles.slacks, slack] = 1
    bounded = np.isin(at["room"], np.setdiff1d([lower, upper], endless))
    dense = np.arange(len(roles.dense_rows))
    slacks, limits = (
        np.append(slack, sizes.simple + dense),
        np.append(roles.slacks, sizes.rows + dense),
    )
    bounded[0, sizes.dense + slacks] = ~np.isin(at["limits"][limits], endless)
    kinds = (
        np.isin(range(sizes.width), sizes.dense + slacks),
        np.isin(range(len(at["limits"])), limits),
    )
    return Terms(place[kept], feature[kept], factor[kept], simple, bounded, *kinds)


def stacked_terms(terms: Sequence[Terms]) -> Terms:
    """With a first axis for the stages. Terms with the factor 0 pad them."""
    count = max(len(x.place) for x in terms)
    padded = [(*(np.pad(y, (0, count - len(y))) for y in x[:3]), *x[3:]) for x in terms]
    place, feature, *others = map(np.stack, zip(*padded, strict=True))
    return Terms(place.astype(np.int32), feature.astype(np.int32), *others)
