"""Pricing what a short tree leaves over by a long policy's cuts."""

import dataclasses

import numpy as np

from fbjax.basics.types import Floats
from fbjax.linear.stage import Coefficients, StageData
from fbjax.programs.cuts.problem import Decider


def priced_end(
    policy: Decider, t: int, stage: StageData, features: Floats, values: Floats
) -> tuple[StageData, Floats]:
    """A tree's last stage, which is the time t, with a column for the cost to go and cuts under it.

    Each leaf has the cuts of its nearest node, as further features.
    """
    problem, graph = policy.problem, policy.problem.graph
    own = _stage_of_the_end(policy, t, len(stage.after), values.shape[1])
    if graph.after(own) is None:
        return stage, features
    shared = len(graph.rows[own]) == 1
    groups = np.zeros(len(values), int) if shared else graph.groups[own][graph.nearest(own, values)]
    constant = problem.model.discount * problem.discounted_sum(problem.constants, own + 1)
    count = max(len(policy.cuts[own][group].serials) for group in groups)
    rows = np.zeros((len(graph.rows[own]), len(stage.after) + 2, count))  # empty rows pad them
    for group in np.unique(groups):
        cuts = policy.cuts[own][group]
        limits = -cuts.intercepts - constant * cuts.of_cost
        rows[group, :, : len(limits)] = np.vstack([cuts.slopes.T, -1.0 * cuts.of_cost, limits])
    return _with_cuts(stage, count), np.hstack([features, rows[groups].reshape(len(groups), -1)])


def _with_cuts(stage: StageData, count: int) -> StageData:
    """The new features are the cuts' factors for each column in turn, and then their limits."""
    columns, first = np.append(stage.after, stage.width), stage.feature_count
    factors = count * len(columns)
    wider = Coefficients(*(slopes.copy() for slopes in stage.slopes))
    for slopes in wider:
        slopes.resize((slopes.shape[0], first + factors + count))
    stage = dataclasses.replace(stage, slopes=wider).with_columns([1], [-np.inf], [np.inf])
    entries, limits = stage.feature(first, factors), stage.feature(first + factors, count)
    rows = np.tile(np.arange(count), len(columns))
    return stage.with_rows(rows, columns.repeat(count), entries, limits, equal=False)


def _stage_of_the_end(policy: Decider, t: int, size: int, dim: int) -> int:
    problem, graph = policy.problem, policy.problem.graph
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
