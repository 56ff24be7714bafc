"""The whole program on a tree, by HiGHS."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.checking import Answer, is_feasible, solve_checked, unbounded_column
from fbjax.linear.extensive import ExtensiveForm, TreeNodes
from fbjax.linear.highs import Status
from fbjax.linear.stage import Coefficients, StageData
from fbjax.programs.messages import infeasible, unbounded, unsolved
from fbjax.programs.model import Model
from fbjax.programs.nested_risk import NestedRisk
from fbjax.programs.outcomes import Outcomes, outcomes_of
from fbjax.programs.policies.ends import TerminalCost
from fbjax.programs.risk import risk_adjusted
from fbjax.trees.nodes import node_names


class TreeProgram:
    """A model's extensive form, with its risk and end. Nodes of probability 0 are left out."""

    def __init__(self, model: Model, nodes: TreeNodes, end: TerminalCost | None = None) -> None:
        model.check_linear()
        self.model, self.nodes, self.levels = model, nodes, nodes.possible_by_stage()
        pairs = zip(model.stages, self.levels, strict=True)
        self._features = [stage.features.at(nodes.value[level]) for stage, level in pairs]
        self._stages, self._constants = model.without_constants, model.constants(self._features)
        if end:
            self._stages = [*self._stages[:-1], end.priced(self._stages[-1])]
            cuts = end.features(nodes.value[self.levels[-1]])
            self._features[-1] = np.hstack([self._features[-1], cuts])
        stages = model.under_total_risk(self._stages)
        self.form = form = ExtensiveForm(stages, self._features, nodes, model.start, model.discount)
        self._risk = NestedRisk(form, model.nested) if any(model.nested[:-1]) else None
        self._program, self._column_weights = (
            self._risk.program() if self._risk else (form.program, form.column_weights)
        )

    def solve(self, tolerance: float = 1e-6, deadline: float = math.inf) -> Self:
        """Set `value`; `gap`, which is 0 without integers; and whether the solver `finished`."""
        answer = solve_checked(self._program, self._column_weights, deadline, tolerance)
        form, self._answer = self.form, answer
        if not answer.x.size:
            raise self._diagnosis(answer)
        self._columns, self.finished = form.columns(answer.x), answer.status is Status.OPTIMAL
        self._weights = self._risk.node_weights(answer.duals) if self._risk else form.weights
        discounts = self.model.discount ** np.arange(len(self.levels))
        self.value = float(self._risk_of(self._costs(self._stages)) + discounts @ self._constants)
        self.gap = float(answer.gap * form.unit)
        return self

    def _costs(self, stages: Sequence[StageData]) -> Floats:
        """Each node's cost in the solution, as these stages count it."""
        costs = np.zeros(len(self.nodes.prob))
        for t, level in enumerate(self.levels):
            costs[level] = stages[t].costs(self._features[t], self._columns[t])
        return costs

    def _risk_of(self, costs: Floats) -> float:
        model, parent = self.model, self.nodes.parent
        if model.total:
            so_far = costs.copy()
            for t, level in enumerate(self.levels[1:], 1):
                so_far[level] = so_far[parent[level]] + model.discount**t * costs[level]
            reach, totals = self.form.reach[self.levels[-1]], so_far[self.levels[-1]]
            return float(risk_adjusted(model.total, reach / reach.sum(), totals) @ totals)
        return float(self._to_go(costs)[0])

    def _to_go(self, costs: Floats) -> Floats:
        """Each node's cost, with the risk-adjusted cost of all that follows it."""
        (parent, _, prob, _), to_go = self.nodes, costs.copy()
        for measure, level in reversed(list(zip(self.model.nested, self.levels[1:], strict=False))):
            probs = prob[level]
            if measure:
                families = np.split(level, np.flatnonzero(np.diff(parent[level])) + 1)
                probs = np.hstack(
                    [risk_adjusted(measure, prob[own], to_go[own]) for own in families]
                )
            np.add.at(to_go, parent[level], self.model.discount * probs * to_go[level])
        return to_go

    def outcomes(self) -> Iterator[Outcomes]:
        """Yield the outcomes of each stage's possible nodes."""
        parts = (self.model.stages, self._features, self.form.copies, self._columns)
        for stage, features, copies, x in zip(*parts, strict=True):
            weights = self._weights[copies.nodes, None]
            duals = self._answer.duals[copies.rows] / np.where(weights > 0, weights, np.inf)
            duals *= copies.scales.cost_unit / copies.scales.rows
            yield outcomes_of(stage, copies.stage, features, x, duals)

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The optimum's derivatives in each node's probability, in its value, and in the start.

        By the envelope theorem they are the Lagrangian's, with decisions and duals held fixed.
        """
        form, nodes, duals = self.form, self.nodes, self._answer.duals
        reduced = (self._program.cost - duals @ self._program.matrix) * ~self._program.integer
        by_value = np.zeros_like(nodes.value)
        for stage, own, x in zip(self.model.stages, form.copies, self._columns, strict=True):
            weight = form.unit * self._weights[own.nodes, None] / own.scales.cost_unit
            prices = form.unit * duals[own.rows] / own.scales.rows
            at_bounds = form.unit * reduced[own.columns] / own.scales.columns
            effects = Coefficients(
                cost=weight * x,
                offset=weight,
                entries=-prices[:, own.stage.rows] * x[:, own.stage.columns],
                rhs=prices,
                lower=at_bounds.clip(min=0),
                upper=at_bounds.clip(max=0),
            )
            by_feature: Any = sum(map(operator.matmul, effects, own.stage.slopes))
            by_feature[:, 0] = 0  # an infinite bound is no function of the value
            by_feature = by_feature[:, : stage.data.feature_count]  # without an end's cuts
            by_value[own.nodes] = stage.features.slopes(nodes.value[own.nodes], by_feature)
        costs = self._costs([x.stage for x in form.copies]) / form.copies[0].scales.cost_unit
        charges = self._risk.charges(self._answer.x) if self._risk else self._to_go(costs)
        by_prob = form.unit * form.discount * self._weights[nodes.parent] * charges
        by_prob[0] = 0  # the root is certain
        return by_prob, by_value, next(self.outcomes()).slope[0]

    def _place(self, node: int) -> str:
        t, name = self.model.stages[self.nodes.stage[node]].t, node_names(self.nodes.parent)[node]
        return f"stage {t}, node {node} ({name}, with the value {self.nodes.value[node].round(6)})"

    def _diagnosis(self, answer: Answer) -> Exception:
        form, program = self.form, self.form.program
        if answer.status is Status.OUT_OF_TIME:
            return TimeoutError(
                "The time ran out before the solver had any feasible plan. Allow more `seconds`, "
                "or use a smaller tree. On a lattice there is a policy at any time."
            )
        if answer.status is not Status.FAILED and not is_feasible(program):
            return infeasible(self._place(self._first_infeasible_node()))
        if answer.status is Status.UNBOUNDED or program.integer.any():
            column = unbounded_column(program)
            if column is not None and (owner := form.owner(column, "columns")):
                return unbounded(self._place(owner[1]), owner[0].stage.column_name(owner[2]))
        found = None if answer.faulty_row is None else form.owner(answer.faulty_row, "rows")
        copies, node, row = found or (form.copies[0], 0, None)
        features = self._features[self.nodes.stage[node]]
        return unsolved(self._place(node), copies.stage, features, row)

    def _first_infeasible_node(self) -> int:
        """Find the node by bisection, with the rows and bounds of later nodes dropped."""
        program = self.form.program
        row_node, column_node = np.zeros(len(program.rhs), int), np.zeros(len(program.cost), int)
        for own in reversed(self.form.copies):
            row_node[own.rows] = column_node[own.columns] = own.nodes[:, None]
        fine, faulty = -1, len(self.nodes.prob) - 1
        while faulty - fine > 1:
            middle = (fine + faulty) // 2
            rows, free = row_node <= middle, column_node > middle
            part = program._replace(
                matrix=program.matrix[rows],
                rhs=program.rhs[rows],
                equal=program.equal[rows],
                lower=np.where(free, 0, program.lower),
                upper=np.where(free, 0, program.upper),
            )
            fine, faulty = (middle, faulty) if is_feasible(part) else (fine, middle)
        return faulty
