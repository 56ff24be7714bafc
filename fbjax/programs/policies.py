"""Running a policy along paths that it has not seen."""

from collections.abc import Callable, Iterator

import numpy as np

from fbjax.basics.arguments import check_kind
from fbjax.basics.types import Floats
from fbjax.kernels.driver import report
from fbjax.processes.paths import Paths
from fbjax.programs.on_lattice import LatticeProgram, Policy, nearest_nodes
from fbjax.programs.on_tree import Nodes, TreeProgram
from fbjax.programs.results import Realised, Solution, mean_and_error
from fbjax.programs.solving import Model, nodes_of
from fbjax.programs.stages import Stage, stages_of
from fbjax.trees.observed import whole_paths_for
from fbjax.trees.tree import Tree

Planner = Callable[[np.ndarray], Tree]

_GAP = 1e-6


def realised(model: Model, policy: Solution | Planner, paths: Paths) -> Realised:
    values = paths.values.astype(float)
    stages = stages_of(model.stage, model.start, *values.shape[1:])
    if isinstance(policy, Solution) and policy._policy:
        lattice, cuts = policy._policy
        whole_paths_for(lattice, paths)
        promised, size = policy.value, max(lattice.counts)
        runs = _by_cuts(model, stages, cuts, values)
    elif callable(policy):
        first = _planned(model, stages, policy, values[0, :0], model.start)
        promised, size = first.value, int(np.bincount(first.nodes.stage)[-1])
        runs = (_afresh(model, stages, policy, first, path) for path in values)
    else:
        raise ValueError(
            "A policy is a lattice's solution, or a function from the history to a tree. A tree's "
            "solution decides only at its own nodes, so plan afresh, as with `lambda history: "
            "fb.quantize(process.conditional(history), branching[len(history):])`."
        )
    costs = np.zeros(len(paths))
    for i in range(len(paths)):
        report("Running the policy", i, len(paths))
        try:
            costs[i] = next(runs)
        except ValueError as error:
            raise ValueError(
                f"On path {paths.labels[i] if paths.labels else i + 1}: {error}"
            ) from error
    return Realised(costs, *mean_and_error(costs, paths.weights), promised, size)


def _by_cuts(model: Model, stages: list[Stage], policy: Policy, paths: Floats) -> Iterator[float]:
    if [len(stage.after) for stage in stages] != [own[0].slopes.shape[1] for own in policy.cuts]:
        raise ValueError("The solution is that of a program with another state.")
    program = LatticeProgram(stages, policy, model.start, model.discount)
    for nodes, path in zip(nearest_nodes(policy, paths), paths, strict=True):
        yield program.forward(nodes, path, final=True)[0]


def _afresh(
    model: Model, stages: list[Stage], planner: Planner, plan: TreeProgram, path: Floats
) -> float:
    """Only the root's decision of each plan is carried out."""
    total = plan.costs()[0]
    for t in range(1, len(stages)):
        plan = _planned(model, stages, planner, path[:t], plan.first_state())
        total += model.discount**t * plan.costs()[0]
    return float(total)


def _planned(
    model: Model, stages: list[Stage], planner: Planner, history: Floats, state: Floats
) -> TreeProgram:
    t, dim = history.shape
    if left := len(stages) - 1 - t:
        tree = planner(history.copy())
        check_kind("The policy's result", tree, Tree, "a Tree")
        if tree.stages > left or tree.dim != dim:
            raise ValueError(
                f"After {t} stages, the tree must have at most {left} stages of {dim} variables, "
                f"not {tree.stages} of {tree.dim}. Build it for `process.conditional(history)`."
            )
        nodes = nodes_of(tree)
    else:
        nodes = Nodes(np.array([-1]), np.array([0]), np.ones(1), np.zeros((1, dim)))
    if t:
        nodes.value[0] = history[-1]
    program = TreeProgram(stages[t:], nodes, state, model.discount)
    program.solve(_GAP)
    return program
