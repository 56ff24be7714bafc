"""Pricing what a short tree leaves over by a long policy's cuts."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.types import Floats
from fbjax.kernels import take
from fbjax.linear.stage import Coefficients, StageData
from fbjax.programs.cuts.problem import CutPolicy, LatticeProblem
from fbjax.programs.model import Model


class TerminalCost:
    """A tree's last stage gains a column for the cost to go, and cuts under it.

    Each leaf has the cuts of its nearest node, as further features.
    """

    def __init__(self, policy: CutPolicy, model: Model) -> None:
        problem, self._graph = policy.problem, policy.problem.graph
        self._stage = stage = _stage_of_the_end(problem, model)
        constant = problem.model.discount * problem.discounted_sum(problem.constants, stage + 1)
        groups = policy.cuts[stage]
        self._count = max(len(cuts.ids) for cuts in groups)
        rows = np.zeros((len(groups), len(problem.stages[stage].after) + 2, self._count))
        for group, cuts in enumerate(groups if self._count else []):
            rhs = -cuts.intercepts - constant * cuts.optimality
            own = np.vstack([cuts.slopes.T, -1.0 * cuts.optimality, rhs])
            rows[group] = own[:, np.arange(self._count) % len(rhs)]  # repeats pad them
        self._by_group = rows.reshape(len(rows), -1)

    def priced(self, stage: StageData) -> StageData:
        """The new features are the cuts' factors for each column in turn, and then their rhs."""
        if not (count := self._count):  # after the policy's last stage there is nothing to pay
            return stage
        columns, first = np.append(stage.after, stage.width), stage.feature_count
        factors = count * len(columns)
        wider = Coefficients(*(slopes.copy() for slopes in stage.slopes))
        for slopes in wider:
            slopes.resize((slopes.shape[0], first + factors + count))
        stage = dataclasses.replace(stage, slopes=wider).with_columns([1], [-np.inf], [np.inf])
        entries, rhs = stage.feature(first, factors), stage.feature(first + factors, count)
        rows = np.tile(np.arange(count), len(columns))
        return stage.with_rows(rows, columns.repeat(count), entries, rhs, equal=False)

    def features(self, values: Floats) -> Floats:
        """The cuts of each leaf's nearest node. With one group, any values will do."""
        if len(self._by_group) == 1:
            return self._by_group.repeat(len(values), 0)
        graph, t = self._graph, self._stage
        return self._by_group[graph.groups[t][graph.nearest(t, values)]]

    def traced_features(self, values: Array) -> Array:
        if len(self._by_group) == 1:
            return jnp.repeat(self._by_group, len(values), 0)
        graph, t = self._graph, self._stage
        gaps = ((values[:, None] - graph.possible_values[t]) ** 2 * graph.metric(t)).sum(2)
        # In a float32 program, JAX cannot lower an argmin of 64 bits.
        nearest = lax.argmin(gaps.astype(np.float32), 1, np.int32)
        return take(self._by_group, take(graph.groups[t][graph.possible[t]], nearest))


def _stage_of_the_end(problem: LatticeProblem, model: Model) -> int:
    """The policy's stage that stands for the tree's last one."""
    graph, last = problem.graph, model.stages[-1]
    t, size, dim = last.t, len(last.data.after), last.features.value.size
    if problem.model.total:
        raise ValueError("A policy for the risk of the total cost cannot price an end.")
    if t >= len(graph) and not graph.cycle:
        raise ValueError(
            f"The tree has {t} stages, and the policy's lattice only {len(graph) - 1}. Train it "
            "on a longer lattice, or on a cycle."
        )
    own = graph.stage(t)
    own_size, own_dim = len(problem.stages[own].after), graph.values[own].shape[1]
    if size != own_size or (dim != own_dim and len(graph.rows[own]) > 1):
        raise ValueError(
            f"After stage {t} the policy has a state of {own_size} entries and values of "
            f"{own_dim}, but the tree's program has {size} and {dim}. Make them alike."
        )
    return own
