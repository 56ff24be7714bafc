"""A model on a lattice, scaled; and the decisions that a set of cuts gives on it."""

from collections.abc import Sequence

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.checking import Answer
from fbjax.linear.scales import scaled, scales_of
from fbjax.linear.stage import Coefficients
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.node_program import NodeProgram
from fbjax.programs.cuts.pool import Cuts
from fbjax.programs.model import Model

AllCuts = Sequence[Sequence[Cuts]]  # by stage and group


class LatticeProblem:
    """A model's scaled numbers at each node. Its costs are without the stages' constants."""

    def __init__(self, model: Model, graph: Graph) -> None:
        model.check_linear()
        self.model, self.graph = model, graph
        self.stages = model.under_total_risk(model.without_constants)
        pairs = zip(model.stages, graph.possible_values, strict=True)
        self.features = [stage.features.at(values) for stage, values in pairs]
        self.constants = model.constants(self.features)
        self.scales = scales_of(self.stages, self.features, model.start)
        self.cost_unit = self.scales[0].cost_unit
        self.numbers = [
            dict(zip(graph.possible[t].tolist(), self.numbers_at(t, own), strict=True))
            for t, own in enumerate(self.features)
        ]

    def numbers_at(self, t: int, features: Floats) -> list[Coefficients]:
        """The stage's scaled numbers for each row of features."""
        numbers = scaled(self.stages[t], self.stages[t].at(features), self.scales[t])
        return [Coefficients(*map(np.ascontiguousarray, own)) for own in zip(*numbers, strict=True)]

    def node_program(self, t: int, node: int) -> NodeProgram:
        return NodeProgram(self.stages[t], self.scales[t], self.numbers[t][node])

    def state_units(self, t: int) -> Floats:
        return self.scales[t].columns[self.stages[t].after]

    def discounted_sum(self, by_stage: Floats, first: int = 0) -> float:
        """Sum a number for each stage from the time `first` on, discounted to that time."""
        graph, discount, first = self.graph, self.model.discount, self.graph.stage(first)
        total = discount ** np.arange(len(graph) - first) @ by_stage[first:]
        if graph.cycle:
            one_round = discount ** np.arange(graph.cycle) @ by_stage[-graph.cycle :]
            total += discount ** (len(graph) - first) * one_round / (1 - discount**graph.cycle)
        return float(total)


class CutPolicy:
    """The policy of some cuts. A decision depends on nothing but its stage, value and state."""

    def __init__(self, problem: LatticeProblem, cuts: AllCuts) -> None:
        self.problem, self.cuts = problem, [list(own) for own in cuts]
        self._programs: dict[tuple[int, int], NodeProgram] = {}

    def decide(
        self, t: int, node: int, before: Floats, numbers: Coefficients | None = None
    ) -> tuple[NodeProgram, Answer]:
        """Solve a stage with the node's cuts, and with its numbers unless others are given."""
        problem, group = self.problem, int(self.problem.graph.groups[t][node])
        if (t, group) not in self._programs:
            members = np.flatnonzero(problem.graph.groups[t] == group)
            program = problem.node_program(t, int(members[len(members) // 2]))
            program.set_cuts(self.cuts[t][group])
            usual_state = self.cuts[t - 1][0].states[-1] if t else problem.model.start
            program.remember_basis(usual_state)
            self._programs[t, group] = program
        program = self._programs[t, group]
        program.set_numbers(problem.numbers[t][node] if numbers is None else numbers)
        return program, program.decide(before)
