"""Static tables that bring all stages to one shape, and a tree's nodes into tiles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.kernels.devices import device
from fbjax.linear.stage import StageData


class Tiles(NamedTuple):
    """A tree's nodes in rows of equal width, each of which holds nodes of one stage."""

    stage: Any  # (tiles,)
    node: Any  # (tiles, width), breadth-first; padding repeats a node
    parent: Any  # as tile × width + place
    place: Any  # the same for each node
    real: Any  # false for padding


def tiles_of(parent: Indices, stage: Indices, sizes: "Sizes") -> Tiles:
    widest = max(device().matrix_entries // (sizes.state + sizes.dense + sizes.rows) ** 2, 16)
    counts, widths = np.bincount(stage), 2 ** np.arange(2, widest.bit_length())
    padded_work = [(-(-counts // w)).sum() * (w + device().nodes_per_launch) for w in widths]
    width = int(widths[np.argmin(padded_work)])
    tiles, firsts = -(-counts // width), counts.cumsum() - counts
    own = np.repeat(np.arange(len(counts)), tiles)
    in_stage = np.arange(len(own)) - (tiles.cumsum() - tiles)[own]
    ranks = width * in_stage[:, None] + np.arange(width)
    real = ranks < counts[own, None]
    node = firsts[own, None] + np.minimum(ranks, counts[own, None] - 1)
    place = np.flatnonzero(real)
    indices = (own, node, place[parent[node].clip(0)], place)
    return Tiles._make((*(x.astype(np.int32) for x in indices), real))


class Sizes(NamedTuple):
    """The sizes to which all stages are padded. `problem.py` names the parts."""

    state: int
    dense: int
    simple: int
    rows: int
    dense_rows: int
    quadratic: bool

    @property
    def width(self) -> int:
        return self.dense + self.simple + self.dense_rows

    @property
    def blocks(self) -> dict[str, tuple[int, ...]]:
        """The shapes of a node's numbers, which lie one after another in a vector."""
        zu = self.state + self.dense
        return {
            "costs": (self.state + self.width,),
            "offset": (2,),  # its second entry is the constant
            "hessian": (zu * self.quadratic, zu),
            "coupling": (self.rows, zu),
            "rhs": (self.rows + self.dense_rows,),
            "dense_rows": (self.dense_rows, self.dense),
            "distances": (2, self.width),
        }

    @property
    def ends(self) -> Indices:
        """Where each block ends in that vector."""
        return np.cumsum([np.prod(shape) for shape in self.blocks.values()])

    def places(self) -> dict[str, Indices]:
        """Where each block's entries are in that vector."""
        parts = np.split(np.arange(self.ends[-1]), self.ends[:-1])
        pairs = zip(self.blocks.items(), parts, strict=True)
        return {name: x.reshape(shape) for (name, shape), x in pairs}


class StageSplit:
    """A stage's columns and rows, sorted into the kinds of `problem.py`."""

    def __init__(self, stage: StageData) -> None:
        self.stage = stage
        quadratic: Any = [] if stage.quadratic is None else stage.quadratic.rows
        special = np.union1d(stage.columns[stage.varying.entries], quadratic).astype(np.intp)
        self.dense = np.setdiff1d(special, np.append(stage.before, stage.after))  # beyond the state
        others = np.setdiff1d(np.arange(stage.width), np.append(self.dense, stage.after))
        self.simple = np.setdiff1d(others, stage.before)
        ordinary = stage.equal.copy()
        ordinary[stage.rows[np.isin(stage.columns, others)]] = True
        self.rows, self.dense_rows = np.flatnonzero(ordinary), np.flatnonzero(~ordinary)
        self.slacks = np.flatnonzero(~stage.equal[self.rows])  # which of `rows` get a slack column

    def columns(self, sizes: Sizes) -> Indices:
        """Each column's place in (z, u, v)."""
        places = np.zeros(self.stage.width, np.intp)
        parts = (self.stage.before, self.stage.after, self.dense, self.simple)
        firsts = (0, sizes.state, 2 * sizes.state, sizes.state + sizes.dense)
        for own, first in zip(parts, firsts, strict=True):
            places[own] = first + np.arange(len(own))
        return places

    def row_places(self, sizes: Sizes) -> Indices:
        """Each row's place among the rows, and then the dense rows."""
        places = np.zeros(self.stage.height, np.intp)
        places[self.rows] = np.arange(len(self.rows))
        places[self.dense_rows] = sizes.rows + np.arange(len(self.dense_rows))
        return places


def sizes_of(stages: Sequence[StageSplit]) -> Sizes:
    state = max(len(own) for x in stages for own in (x.stage.before, x.stage.after))
    return Sizes(
        state,
        state + max(len(x.dense) for x in stages),
        max(1, *(len(x.simple) + len(x.slacks) for x in stages)),
        max(1, *(len(x.rows) for x in stages)),
        max(len(x.dense_rows) for x in stages),
        any(x.stage.quadratic is not None for x in stages),
    )


class StageTerms(NamedTuple):
    """A stage's vector of numbers is the sum of factor × feature at each place."""

    place: Any
    feature: Any
    factor: Any
    simple: Any  # A_v
    bounded: Any  # which bounds it has
    is_slack: Any  # for each column
    is_inequality: Any  # for each row


def terms_of(split: StageSplit, constant: Any, sizes: Sizes) -> StageTerms:
    """List a stage's terms. `constant` holds the slopes of its constant cost."""
    stage, at = split.stage, sizes.places()
    column, row, zu = split.columns(sizes), split.row_places(sizes), sizes.state + sizes.dense
    rows, columns = row[stage.rows], column[stage.columns]
    coupled, folded = (rows < sizes.rows) & (columns < zu), rows >= sizes.rows
    entries = np.full(len(rows), -1)
    entries[coupled] = at["coupling"][rows[coupled], columns[coupled]]
    entries[folded] = at["dense_rows"][rows[folded] - sizes.rows, columns[folded] - sizes.state]
    lower, upper = np.where(column < sizes.state, -1, at["distances"][:, column - sizes.state])
    slopes = stage.slopes
    parts = [
        (at["costs"][column], slopes.cost),
        (at["offset"][:1], slopes.offset),
        (at["offset"][1:], constant),
        (entries, slopes.entries),
        (at["rhs"][row], slopes.rhs),
        (lower, -slopes.lower),
        (upper, slopes.upper),
    ]
    if stage.quadratic is not None:
        quadratic = at["hessian"][column[stage.quadratic.rows], column[stage.quadratic.columns]]
        parts.append((quadratic, stage.quadratic.slopes))
    listed = [(places[x.row], x.col, x.data) for places, x in ((p, x.tocoo()) for p, x in parts)]
    place, feature, factor = map(np.concatenate, zip(*listed, strict=True))
    infinite = place[np.isinf(factor)]
    kept = (place >= 0) & ~np.isin(place, infinite)

    simple: Floats = np.zeros((sizes.rows, sizes.simple))
    fixed = ~coupled & ~folded
    simple[rows[fixed], columns[fixed] - zu] = slopes.entries[:, [0]].toarray()[fixed, 0]
    slack = len(split.simple) + np.arange(len(split.slacks))
    simple[split.slacks, slack] = 1
    bounded = np.isin(at["distances"], np.setdiff1d([lower, upper], infinite))
    dense = np.arange(len(split.dense_rows))
    slacks = sizes.dense + np.append(slack, sizes.simple + dense)
    rhs = np.append(split.slacks, sizes.rows + dense)
    bounded[0, slacks] = ~np.isin(at["rhs"][rhs], infinite)
    is_slack = np.isin(range(sizes.width), slacks)
    is_inequality = np.isin(range(len(at["rhs"])), rhs)
    terms = (x[kept] for x in (place, feature, factor))
    return StageTerms._make((*terms, simple, bounded, is_slack, is_inequality))


def stacked_terms(terms: Sequence[StageTerms]) -> StageTerms:
    """Stack the stages' terms on a first axis. Terms with the factor 0 pad them."""
    count = max(len(x.place) for x in terms)
    padded = [(*(np.pad(y, (0, count - len(y))) for y in x[:3]), *x[3:]) for x in terms]
    place, feature, *others = map(np.stack, zip(*padded, strict=True))
    return StageTerms(place.astype(np.int32), feature.astype(np.int32), *others)
