"""From a tree or a lattice to a `Solution`."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Floats, Rows
from fbjax.handover.node_tables import node_table
from fbjax.lattices.lattice import Lattice
from fbjax.linear.extensive import Nodes, nodes_of
from fbjax.linear.stage import StageData
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.problem import AllCuts, LatticeProblem
from fbjax.programs.cuts.training import Limits, train
from fbjax.programs.derivatives import traced_value
from fbjax.programs.interior.solving import TreeSolver
from fbjax.programs.interior.stopping import INFEASIBLE, OPTIMAL, UNBOUNDED, UNCONVERGED
from fbjax.programs.model import Model
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.outcomes import Outcomes, as_columns, beside, by_node
from fbjax.programs.policies.ends import End
from fbjax.programs.policies.files import Inputs
from fbjax.programs.policies.policy import Policy
from fbjax.programs.progress import progress
from fbjax.programs.results import Solution
from fbjax.trees.nodes import node_stages
from fbjax.trees.roots import with_default_root
from fbjax.trees.tree import Tree, check_tree, checked_on_host

_FAILURES = {
    INFEASIBLE: "The program is infeasible, or too nearly so. Loosen its constraints.",
    UNBOUNDED: "The program is unbounded: its cost falls without end. Bound the variables "
    "that have no square in the cost.",
    UNCONVERGED: 'solver="jax" did not converge. Look for constraints that leave no room, or for '
    'numbers of very different sizes. With linear costs, use solver="highs".',
}


def nodes_of_tree(tree: Tree) -> Nodes:
    parent, prob, value = checked_on_host(tree).to_nodes()
    return nodes_of(parent, node_stages(tree.topology), np.asarray(prob), np.asarray(value))


def solve_tree(
    model: Model,
    tree: Tree,
    start: Floats | Array,
    end: Policy | None,
    tolerance: float,
    deadline: float,
) -> Solution:
    """`start` stands for the model's, and may be traced."""
    left_over = len(model.stages[-1].data.after)
    pricing = End(end._decider, tree.stages, left_over, tree.dim) if end else None
    if not is_concrete(tree, start):
        parent, prob, value = jax.tree.map(jax.numpy.asarray, tree).to_nodes()

        def solved(prob: Floats, value: Floats, start: Floats) -> TreeProgram:
            nodes = nodes_of(parent, node_stages(tree.topology), prob, value)
            program = TreeProgram(model.starting_from(start), nodes, pricing)
            program.solve(tolerance, math.inf)
            return program

        least = traced_value(solved, prob, value, jax.numpy.asarray(start))
        return Solution(least, least, least)
    program = TreeProgram(model, nodes_of_tree(tree), pricing)
    with progress("Solving the tree"):
        program.solve(tolerance, deadline)
    outcomes, count = list(program.outcomes()), len(program.nodes.prob)
    plain = with_default_root(checked_on_host(tree), False)
    solution = Solution(
        program.value,
        program.value - program.gap,
        program.value,
        converged=program.finished,
        status=0 if program.finished else UNCONVERGED,
        gap=program.gap,
        _nodes=_arrays(outcomes, program.levels, count),
        _table=functools.partial(_table_of_outcomes, plain, outcomes, program.levels),
        _averse=model.is_averse,
    )
    if not solution.converged:
        warn(f"The time ran out. {solution}. Allow more `seconds`, or a larger `tolerance`.")
    return solution


def solve_tree_in_jax(
    solver: TreeSolver,
    model: Model,
    tree: Tree,
    start: Floats | Array,
    args: tuple,
    end: Policy | None,
    smoothing: float,
) -> Solution:
    """`start` and `args` stand for the model's, and may be traced."""
    if is_concrete(tree):
        check_tree(tree)
    solution, features, columns = solver(model, tree, start, args, smoothing)
    if not is_concrete(tree, start, args, solution):
        return solution
    if solution.status != OPTIMAL:
        # HiGHS raises the error that names the node at fault.
        solve_tree(
            model.without_costs if model.is_quadratic else model, tree, start, end, 1e-6, math.inf
        )
        raise ValueError(_FAILURES[int(solution.status) if model.is_quadratic else UNCONVERGED])
    plain, stages = with_default_root(checked_on_host(tree), False), [x.data for x in model.stages]
    table = functools.partial(_table_of_columns, plain, stages, solver.places, features, columns)
    return dataclasses.replace(solution, _table=table)


def _table_of_columns(
    tree: Tree, stages: Sequence[StageData], places: Sequence[Rows], features: Array, columns: Array
) -> pd.DataFrame:
    levels, costs, variables = nodes_of_tree(tree).possible_by_stage(), [], []
    for stage, own, level in zip(stages, places, levels, strict=True):
        x = np.asarray(columns)[level][:, own]
        costs.append(stage.costs(np.asarray(features)[level, : stage.feature_count], x))
        variables.append({name: x[:, entries] for name, entries in stage.variables.items()})
    return _table(tree, costs, variables, levels)


def _arrays(outcomes: Sequence[Outcomes], levels: Sequence[Rows], count: int) -> dict[str, object]:
    return {
        "variables": by_node([x.variables for x in outcomes], levels, count),
        "duals": by_node([x.duals for x in outcomes], levels, count),
        **by_node([{"slope": x.slope} for x in outcomes], levels, count),
    }


def _table_of_outcomes(
    tree: Tree | None, outcomes: Sequence[Outcomes], levels: Sequence[Rows]
) -> pd.DataFrame:
    return _table(tree, [x.cost for x in outcomes], [x.variables for x in outcomes], levels)


def _table(
    tree: Tree | None,
    costs: Sequence[Floats],
    variables: Sequence[dict[str, Floats]],
    levels: Sequence[Rows],
) -> pd.DataFrame:
    nodes = pd.DataFrame({"node": [0], "stage": [0]}) if tree is None else node_table(tree)
    ours = by_node([{"cost": x} for x in costs], levels, len(nodes))
    return beside(nodes, ours, as_columns(variables, levels, len(nodes)))


def solve_lattice(
    model: Model,
    lattice: Lattice,
    cuts: AllCuts | None,
    defaults: Inputs,
    rng: np.random.Generator,
    limits: Limits,
) -> Solution:
    if model.total and not model.total.tail and any(x.data.integer.any() for x in model.stages):
        raise ValueError(
            "With tail=0, the worst total of the relaxed program becomes a limit that whole "
            "decisions may not meet. On a lattice, give a small tail such as 0.01, or use a tree."
        )
    problem = LatticeProblem(model, Graph(lattice))
    found = train(problem, cuts, rng, limits)
    constant = problem.discounted_sum(problem.constants)
    bounds = tuple(float(bound + constant) for bound in found.bounds)
    gap = max(found.gap.cost - found.bounds[-1], 0.0)
    policy = Policy(found.decider, lattice, bounds[-1], defaults)
    root = ([policy._outcomes(0, problem.graph.values[0], model.start[None])], [np.zeros(1, int)])
    solution = Solution(
        bounds[-1],
        bounds[-1],
        bounds[-1] + gap,
        found.gap.stderr,
        found.converged,
        bounds,
        gap,
        policy,
        _arrays(*root, 1),
        functools.partial(_table_of_outcomes, None, *root),
        model.is_averse,
        0 if found.converged else UNCONVERGED,
    )
    if found.stalled and not found.converged:
        warn(f"{solution}. Cuts see only the relaxed program, so more passes will not help.")
    elif not found.converged:
        limit = "iterations" if len(bounds) >= limits.iterations else "seconds"
        warn(f"{solution}. Allow more `{limit}`, or a larger `tolerance`, and `resume=` from here.")
    return solution
