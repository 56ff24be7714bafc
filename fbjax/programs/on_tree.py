"""The whole program on a tree: a copy of its stage for each node.

A node's state before is not copied: it is its parent's state after. So no node can look ahead.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fbjax.basics.types import Floats, Rows
from fbjax.programs.highs import Linear, failure, is_feasible, loaded, runaway_column, solves
from fbjax.programs.stages import Data, Stage
from fbjax.trees.nodes import node_names


class Nodes(NamedTuple):
    """Breadth-first, from the root."""

    parent: Rows
    stage: Rows  # 0 for the root
    prob: Floats  # given the parent
    value: Floats


class _Copies(NamedTuple):
    """Those of one stage, and their places in the whole program."""

    stage: Stage
    nodes: Rows
    data: Data
    weight: Floats  # (n, 1)
    columns: Rows  # (n, the stage's)
    rows: Rows


class TreeProgram:
    """Nodes of probability 0 are left out."""

    def __init__(self, stages: list[Stage], nodes: Nodes, start: Floats, discount: float) -> None:
        self.stages, self.nodes, self.start = stages, nodes, np.ravel(start, "F")
        self.reach, self.discounts = nodes.prob.copy(), discount**nodes.stage
        for t in range(1, nodes.stage[-1] + 1):
            self.reach[nodes.stage == t] *= self.reach[nodes.parent[nodes.stage == t]]
        # HiGHS's tolerances are absolute, so a typical node's cost must not be tiny.
        self.unit = float((self.reach * self.discounts).mean())

    def _assembled(self, kept: np.ndarray) -> tuple[Linear, list[_Copies]]:
        copies: list[_Copies] = []
        width, height = len(self.start), 0
        lower, upper, integer = [self.start], [self.start], [np.zeros(width, bool)]
        for t, stage in enumerate(self.stages[: self.nodes.stage[kept].max() + 1]):
            nodes = np.flatnonzero(kept & (self.nodes.stage == t))
            data, own = stage.at(self.nodes.value[nodes]), np.ones(stage.width, bool)
            own[stage.before] = False
            columns = width + own.sum() * np.arange(len(nodes))[:, None] + own.cumsum() - 1
            if copies:
                above = copies[-1]
                parents = above.nodes.searchsorted(self.nodes.parent[nodes])
                columns[:, stage.before] = above.columns[:, above.stage.after][parents]
            else:
                columns[:, stage.before] = np.arange(len(self.start))
            rows = height + np.arange(data.limits.size).reshape(data.limits.shape)
            weight = (self.reach * self.discounts)[nodes, None] / self.unit
            copies.append(_Copies(stage, nodes, data, weight, columns, rows))
            lower.append(data.lower[:, own].ravel())
            upper.append(data.upper[:, own].ravel())
            integer.append(np.tile(stage.integer[own], len(nodes)))
            width, height = width + own.sum() * len(nodes), height + rows.size

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([part.ravel() for part in parts])

        costs = joined([x.weight * x.data.cost for x in copies])
        rows = joined([x.rows[:, x.stage.rows] for x in copies])
        columns = joined([x.columns[:, x.stage.columns] for x in copies])
        entries = joined([x.data.entries for x in copies])
        return Linear(
            np.bincount(joined([x.columns for x in copies]), costs, width).astype(float),
            sparse.csc_array((entries, (rows, columns)), (height, width)),
            joined([x.data.limits for x in copies]),
            joined([np.tile(x.stage.equal, len(x.nodes)) for x in copies]),
            *map(joined, (lower, upper, integer)),
        ), copies

    def solve(self, tolerance: float) -> None:
        """It sets `value`, and `lower`, which differs only with integer variables."""
        self._linear, self._copies = self._assembled(self.reach > 0)
        offset = sum(float((x.weight * x.data.offset).sum()) for x in self._copies)
        self._highs = highs = loaded(self._linear, mip_rel_gap=tolerance)
        highs.changeObjectiveOffset(offset)
        if not solves(highs):
            raise self._diagnosis()
        self._x = np.array(highs.getSolution().col_value)
        self._x[self._linear.integer] = self._x[self._linear.integer].round()
        self.value = self.lower = highs.getObjectiveValue() * self.unit
        if self._linear.integer.any():
            self.lower = min(self.value, highs.getInfo().mip_dual_bound * self.unit)

    def costs(self) -> Floats:
        """Each node's own, without the discount."""
        costs = np.zeros(len(self.reach))
        for x in self._copies:
            costs[x.nodes] = (x.data.cost * self._x[x.columns]).sum(1) + x.data.offset[:, 0]
        return costs

    def first_state(self) -> Floats:
        return self._x[self._copies[0].columns[0, self.stages[0].after]]

    def decisions(self) -> dict[str, Floats]:
        """By variable and node. They are NaN where a node has no such variable."""
        table: dict[str, Floats] = {}
        for x in self._copies:
            for name, column in x.stage.names.items():
                by_node = table.setdefault(name, np.full(len(self.reach), np.nan))
                by_node[x.nodes] = self._x[x.columns[:, column]] + 0.0
        return table

    def derivatives(self) -> tuple[Floats, Floats]:
        """Of the value, by each node's probability and value. Integer decisions stay as they are.

        By the envelope theorem they are the Lagrangian's, with decisions and duals held fixed.
        """
        linear, highs = self._linear, self._highs
        if linear.integer.any():
            ends = {
                end: np.where(linear.integer, self._x, getattr(linear, end))
                for end in ("lower", "upper")
            }
            highs = loaded(linear._replace(integer=0 * linear.integer, **ends))
            if not solves(highs):
                raise failure(highs, "on the integer decisions")
        found = highs.getSolution()
        x, duals, reduced = map(np.array, (found.col_value, found.row_dual, found.col_dual))
        reduced[linear.integer] = 0
        by_value = np.zeros_like(self.nodes.value)
        for stage, nodes, _, weight, columns, rows in self._copies:
            effects = Data(
                cost=weight * x[columns],
                offset=weight,
                entries=-duals[rows[:, stage.rows]] * x[columns[:, stage.columns]],
                limits=duals[rows],
                lower=reduced[columns].clip(min=0),
                upper=reduced[columns].clip(max=0),
            )
            by_value[nodes] = self.unit * stage.derivative(self.nodes.value[nodes], effects)
        parent, to_go = self.nodes.parent, self.costs() * self.discounts
        for nodes in (copies.nodes for copies in self._copies[:0:-1]):
            np.add.at(to_go, parent[nodes], (self.nodes.prob * to_go)[nodes])
        return to_go * np.where(parent < 0, 1, self.reach[parent]), by_value

    def _place(self, node: int) -> str:
        t, name = self.stages[self.nodes.stage[node]].t, node_names(self.nodes.parent)[node]
        return f"stage {t}, node {node} ({name}, with the value {self.nodes.value[node].round(6)})"

    def _diagnosis(self) -> Exception:
        possible, number = self.reach > 0, np.arange(len(self.reach))
        if not is_feasible(self._linear):
            fine, faulty = -1, len(number) - 1  # the nodes up to these
            while faulty - fine > 1:
                middle = (fine + faulty) // 2
                feasible = is_feasible(self._assembled(possible & (number <= middle))[0])
                fine, faulty = (middle, faulty) if feasible else (fine, middle)
            return ValueError(
                f"The program is infeasible at {self._place(faulty)}, whatever the nodes before it "
                "decide. Relax a constraint there, or add a slack variable with a high cost."
            )
        column = runaway_column(self._linear)
        for x in self._copies if column is not None else []:
            for row, own in np.argwhere(x.columns == column)[:1]:
                return ValueError(
                    f"The program is unbounded at {self._place(x.nodes[row])}: "
                    f"{x.stage.name_of(own)} lowers the cost without end. Give it a bound. A tree "
                    "with few branches may also offer a sure profit that the process does not."
                )
        return failure(self._highs, "on the tree")
