"""Running a policy along paths that it has not seen."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fbjax.basics.arguments import check_kind
from fbjax.basics.types import Floats, Indices
from fbjax.handover.node_tables import variable_titles
from fbjax.lattices.lattice import Lattice
from fbjax.linear.extensive import TreeNodes, single_path
from fbjax.processes.paths import Paths
from fbjax.programs.messages import progress
from fbjax.programs.model import Model
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.outcomes import Outcomes, as_columns, join_columns, joined
from fbjax.programs.policies.policy import Policy
from fbjax.programs.results import Realised, mean_and_error
from fbjax.programs.risk import AVaR, risk_adjusted
from fbjax.programs.solving import nodes_of_tree
from fbjax.trees.observed import paths_for
from fbjax.trees.tree import Tree

Planner = Callable[[np.ndarray], Tree]


def run_policy(policy: Policy, paths: Paths, start: Floats) -> Realised:
    """Run a lattice's policy along given values, which need not be those of its nodes."""
    lattice, model, graph = policy._lattice, policy._problem.model, policy._problem.graph
    first_stage = Paths(paths.values[:, :1], variable_names=paths.variable_names)
    paths_for(lattice, first_stage if lattice.cycle else paths)
    (count, stages, _), labels = paths.values.shape, _labels(paths)
    values = _from_the_root(graph.values[0][0], paths)
    outcomes = [joined([policy._outcomes(0, values[0, :1], start[None])] * count)]
    with progress("Running the policy", stages) as show:
        for t in range(1, stages + 1):
            show(t - 1)
            states = outcomes[-1].flat_states
            outcomes.append(policy._outcomes(graph.stage(t), values[:, t], states, labels))
    as_promised = stages == lattice.stages and not lattice.cycle and (start == model.start).all()
    promised = policy._value if as_promised else np.nan
    return _realised(model, lattice, paths, values, outcomes, promised)


def run_replanning(model_of: Callable[[int], Model], planner: Planner, paths: Paths) -> Realised:
    """Plan at each stage, and carry out the root's decision. `model_of` takes the last stage."""
    count, stages, dim = paths.values.shape
    tree = _planned_tree(planner, np.zeros((0, dim)), None)
    model = model_of(max(stages, tree.stages))
    first, plan = _carried_out(model, 0, nodes_of_tree(tree), model.start)
    values, runs = _from_the_root(np.asarray(tree.root, float), paths), []
    with progress("Running the policy", count) as show:
        for i, label in enumerate(_labels(paths)):
            show(i)
            try:
                runs.append(_along(model, planner, first, values[i]))
            except ValueError as error:
                raise ValueError(f"On path {label}: {error}") from error
    outcomes = [joined(stage) for stage in zip(*runs, strict=True)]
    promised = plan.value if tree.stages <= stages else np.nan
    return _realised(model, tree, paths, values, outcomes, promised)


def _along(model: Model, planner: Planner, first: Outcomes, values: Floats) -> list[Outcomes]:
    run = [first]
    for t in range(1, len(values)):
        if left := len(model.stages) - 1 - t:
            nodes = nodes_of_tree(_planned_tree(planner, values[1 : t + 1], left))
        else:
            nodes = single_path(np.zeros((1, values.shape[1])))
        nodes.value[0] = values[t]
        state = run[-1].after[0].ravel("F")
        run.append(_carried_out(model, t, nodes, state)[0])
    return run


def _planned_tree(planner: Planner, history: Floats, left: int | None) -> Tree:
    tree, (t, dim) = planner(history.copy()), history.shape
    check_kind("The policy's result", tree, Tree, "a Tree")
    if tree.stages > (left or tree.stages) or tree.dim != dim:
        raise ValueError(
            f"After {t} stages, the tree must have at most {left or tree.stages} stages of {dim} "
            f"variables, not {tree.stages} of {tree.dim}. Build it for "
            "`process.conditional(history)`."
        )
    return tree


def _carried_out(
    model: Model, t: int, nodes: TreeNodes, state: Floats
) -> tuple[Outcomes, TreeProgram]:
    """The root's decision of a plan that begins at stage t."""
    times = slice(t, t + int(nodes.stage[-1]) + 1)
    part = dataclasses.replace(
        model, stages=model.stages[times], nested=model.nested[times], start=state
    )
    program = TreeProgram(part, nodes).solve()
    return next(program.outcomes()), program


def _labels(paths: Paths) -> Sequence[object]:
    return paths.labels or range(1, len(paths) + 1)


def _from_the_root(root: Floats, paths: Paths) -> Floats:
    return np.insert(paths.values.astype(float), 0, root, axis=1)


def _realised(
    model: Model,
    source: Tree | Lattice,
    paths: Paths,
    values: Floats,
    outcomes: Sequence[Outcomes],
    promised: float,
) -> Realised:
    count, stages, dim = values.shape
    rows = list(np.arange(count * stages).reshape(count, stages).T)
    costs = model.discount ** np.arange(stages) @ np.array([x.cost for x in outcomes])
    described = {
        "path": np.repeat(np.array(_labels(paths)), stages),
        "stage": np.tile(np.arange(stages), count),
        "weight": paths.weights.repeat(stages),
    }
    seen = pd.DataFrame(values.reshape(-1, dim), columns=list(variable_titles(source)))
    table = table_of_runs(pd.concat([pd.DataFrame(described), seen], axis=1), outcomes, rows)
    size = source.topology.scenarios if isinstance(source, Tree) else max(source.counts)
    value, stderr = mean_and_error(costs, paths.weights)
    return Realised(costs, value, stderr, promised, size, table, model.is_averse)


def table_of_runs(
    described: pd.DataFrame, outcomes: Sequence[Outcomes], rows: Sequence[Indices]
) -> pd.DataFrame:
    """Add the outcomes' columns to a table. Each of the outcomes fills its own rows."""
    ours = [
        {
            "state": x.after,
            "cost": x.cost,
            **{f"dual {name}": y for name, y in x.duals.items()},
            "slope": x.slope,
            **({"allowance": x.allowance[:, 0]} if x.allowance.size else {}),
        }
        for x in outcomes
    ]
    parts = (ours, [x.variables for x in outcomes])
    return join_columns(described, *(as_columns(part, rows, len(described)) for part in parts))


def comparison(
    results: Mapping[Any, Realised], weights: Floats, worst: AVaR | None
) -> pd.DataFrame:
    """A row for each policy's runs on the same paths. `worst` is the tail to report, if any."""
    best, rows = min(results.values(), key=lambda result: result.value), []
    for x in results.values():
        row = {"size": x.size, "promised": x.promised, "realised": x.value, "stderr": x.stderr}
        row["above_best"], row["above_best_stderr"] = mean_and_error(x.costs - best.costs, weights)
        if worst:
            in_tail = risk_adjusted(worst, weights, x.costs)
            excess = (x.costs - x.costs[in_tail > 1e-12].min()).clip(0)
            error = mean_and_error(excess, weights)[1] / worst.tail if worst.tail else np.inf
            row |= {"tail": float(in_tail @ x.costs), "tail_stderr": error}
        rows.append(row)
    return pd.DataFrame(rows, pd.Index(list(results), name="policy", tupleize_cols=False))
