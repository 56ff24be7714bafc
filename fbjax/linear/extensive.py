"""A tree's extensive form: one linear program, with a copy of a stage for each node.

A node's state before is not copied: it is its parent's state after. So no node can look ahead.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats, Indices
from fbjax.linear.highs import LinearProgram
from fbjax.linear.scales import Scales, scaled, scales_of
from fbjax.linear.stage import Coefficients, StageData

_LEAST_WEIGHT = 1e-200  # against underflow


class TreeNodes(NamedTuple):
    """A tree's nodes, listed breadth-first from the root."""

    parent: Indices
    stage: Indices  # 0 for the root
    prob: Floats  # given the parent
    value: Floats

    def possible_by_stage(self) -> list[Indices]:
        """Each stage's nodes, without those of probability 0 and their descendants."""
        levels = np.split(np.arange(len(self.stage)), np.flatnonzero(np.diff(self.stage)) + 1)
        possible = self.prob > 0
        for level in levels[1:]:
            possible[level] &= possible[self.parent[level]]
        return [level[possible[level]] for level in levels]


def nodes_of(parent: Indices, stage: Indices, prob: Floats, value: Floats) -> TreeNodes:
    """Normalise siblings' probabilities in float64, as a sum above 1 could offer a sure profit."""
    prob = np.array(prob, float)
    total = np.bincount(parent + 1, prob)[parent + 1]
    return TreeNodes(parent, stage, prob / np.where(total > 0, total, 1), np.array(value, float))


def single_path(values: Floats) -> TreeNodes:
    """The nodes of one certain path, whose first value is the root's."""
    stages = np.arange(len(values))
    return TreeNodes(stages - 1, stages, np.ones(len(values)), values)


class StageCopies(NamedTuple):
    """The copies of one stage, one for each node, and their places in the whole program."""

    stage: StageData
    nodes: Indices
    numbers: Coefficients  # scaled
    scales: Scales
    columns: Indices  # (nodes, the stage's)
    rows: Indices


class ExtensiveForm:
    """`program` is scaled, and its cost is the expected one in units of `unit`, less `offset`."""

    def __init__(
        self,
        stages: Sequence[StageData],
        features: Sequence[Floats],
        nodes: TreeNodes,
        start: Floats,
        discount: float = 1.0,
    ) -> None:
        """`features` are those of each stage's possible nodes."""
        self.nodes, self.discount, levels = nodes, discount, nodes.possible_by_stage()
        self.reach = np.zeros(len(nodes.prob))  # each node's probability, discounted
        self.reach[0] = 1
        for level in levels[1:]:
            reach = discount * nodes.prob[level] * self.reach[nodes.parent[level]]
            self.reach[level] = reach.clip(_LEAST_WEIGHT)
        # A typical node's cost must not be tiny beside HiGHS's tolerances.
        self.weights = self.reach / self.reach[self.reach > 0].mean()
        scales = scales_of(stages, features, start)
        self.unit = scales[0].cost_unit / self.weights[0]
        self.copies = _placed(stages, features, scales, levels, nodes.parent)
        scaled_start = start / scales[0].columns[stages[0].before]
        self.program, self.column_weights = self._assembled(scaled_start)
        self.offset = sum(self.weights[x.nodes] @ x.numbers.offset[:, 0] for x in self.copies)

    def _assembled(self, start: Floats) -> tuple[LinearProgram, Floats]:
        copies, joined = self.copies, functools.partial(np.concatenate, axis=None)
        width, height = 1 + max(x.columns.max() for x in copies), sum(x.rows.size for x in copies)
        lower, upper, weights = np.zeros((3, width))
        integer = np.zeros(width, bool)
        for x in reversed(copies):  # a state's bounds are those of the stage that chooses it
            lower[x.columns], upper[x.columns] = x.numbers.lower, x.numbers.upper
            weights[x.columns], integer[x.columns] = self.weights[x.nodes, None], x.stage.integer
        lower[: len(start)] = upper[: len(start)] = start
        costs = joined([self.weights[x.nodes, None] * x.numbers.cost for x in copies])
        rows = joined([x.rows[:, x.stage.rows] for x in copies])
        columns = joined([x.columns[:, x.stage.columns] for x in copies])
        entries = joined([x.numbers.entries for x in copies])
        program = LinearProgram(
            np.bincount(joined([x.columns for x in copies]), costs, width).astype(float),
            sparse.csc_array((entries, (rows, columns)), (height, width)),
            joined([x.numbers.rhs for x in copies]),
            joined([np.tile(x.stage.equal, len(x.nodes)) for x in copies]),
            lower,
            upper,
            integer,
        )
        return program, weights

    def columns(self, x: Floats) -> list[Floats]:
        """Split a solution into each stage's (nodes, columns), in the user's units."""
        return [x[own.columns] * own.scales.columns + 0.0 for own in self.copies]  # + 0: no -0

    def owner(self, index: int, of: str) -> tuple[StageCopies, int, int] | None:
        """The stage, node and index in the stage of one of the "rows" or "columns"."""
        for copies in self.copies:
            for row, own in np.argwhere(getattr(copies, of) == index)[:1]:
                return copies, int(copies.nodes[row]), int(own)
        return None


def _placed(
    stages: Sequence[StageData],
    features: Sequence[Floats],
    scales: Sequence[Scales],
    levels: Sequence[Indices],
    parent: Indices,
) -> list[StageCopies]:
    copies: list[StageCopies] = []
    width, height = len(stages[0].before), 0
    for stage, own_features, units, nodes in zip(stages, features, scales, levels, strict=True):
        own = np.ones(stage.width, bool)
        own[stage.before] = False
        columns = width + own.sum() * np.arange(len(nodes))[:, None] + own.cumsum() - 1
        if copies:
            above = copies[-1]
            states = above.columns[:, above.stage.after]
            columns[:, stage.before] = states[above.nodes.searchsorted(parent[nodes])]
        else:
            columns[:, stage.before] = np.arange(len(stage.before))
        rows = height + np.arange(len(nodes) * stage.height).reshape(len(nodes), stage.height)
        numbers = scaled(stage, stage.at(own_features), units)
        copies.append(StageCopies(stage, nodes, numbers, units, columns, rows))
        width, height = width + own.sum() * len(nodes), height + rows.size
    return copies
