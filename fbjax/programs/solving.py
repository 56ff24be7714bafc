"""From a tree or a lattice to a `Solution`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from fbjax.basics.arguments import warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Floats, Indices
from fbjax.handover.node_tables import node_table
from fbjax.kernels import to_host
from fbjax.kernels.callbacks import on_host
from fbjax.lattices.lattice import Lattice
from fbjax.linear.extensive import TreeNodes, nodes_of
from fbjax.linear.stage import StageData
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.problem import AllCuts, CutPolicy, LatticeProblem
from fbjax.programs.cuts.training import Limits, train
from fbjax.programs.interior.solving import TreeSolver
from fbjax.programs.interior.stopping import INFEASIBLE, OPTIMAL, UNBOUNDED, UNCONVERGED
from fbjax.programs.messages import progress
from fbjax.programs.model import Model
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.outcomes import Outcomes, as_columns, by_node, join_columns
from fbjax.programs.policies.ends import TerminalCost
from fbjax.programs.policies.files import Inputs
from fbjax.programs.policies.policy import Policy
from fbjax.programs.results import Solution
from fbjax.trees.nodes import node_stages
from fbjax.trees.roots import with_default_root
from fbjax.trees.tree import Tree, checked_tree

_FIRST_DERIVATIVES_ONLY = "The value of a Program has first derivatives only, from the duals."
_FAILURES = {
    INFEASIBLE: "The program is infeasible, or too nearly so. Loosen its constraints.",
    UNBOUNDED: "The program is unbounded: its cost falls without end. Bound the variables "
    "that have no square in the cost.",
    UNCONVERGED: 'solver="jax" did not converge. Look for constraints that leave no room, or for '
    'numbers of very different sizes. With linear costs, use solver="highs".',
}


def nodes_of_tree(tree: Tree) -> TreeNodes:
    parent, prob, value = checked_tree(tree).to_nodes()
    return nodes_of(parent, node_stages(tree.topology), np.asarray(prob), np.asarray(value))


def solve_tree(
    model: Model,
    tree: Tree,
    start: Floats | Array,
    end: CutPolicy | None,
    tolerance: float,
    deadline: float,
) -> Solution:
    """Solve the extensive form by HiGHS. `start` stands for the model's, and may be traced."""
    pricing = TerminalCost(end, model) if end else None
    if not is_concrete(tree, start):
        least = _traced_value(model, tree, start, pricing, tolerance)
        return Solution(least, least, least)
    program = TreeProgram(model, nodes_of_tree(tree), pricing)
    with progress("Solving the tree"):
        program.solve(tolerance, deadline)
    solution = Solution(
        program.value,
        program.value - program.gap,
        program.value,
        converged=program.finished,
        status=OPTIMAL if program.finished else UNCONVERGED,
        gap=program.gap,
        _averse=model.is_averse,
        **_by_node(_for_a_table(tree), list(program.outcomes()), program.levels),
    )
    if not solution.converged:
        warn(f"The time ran out. {solution}. Allow more `seconds`, or a larger `tolerance`.")
    return solution


def _traced_value(
    model: Model, tree: Tree, start: Floats | Array, end: TerminalCost | None, tolerance: float
) -> Array:
    """HiGHS's optimal value as a JAX function of the nodes and the start."""
    parent, *nodes = jax.tree.map(jnp.asarray, tree).to_nodes()
    inputs, dtype = (*nodes, jnp.asarray(start)), nodes[1].dtype
    shapes = [jax.ShapeDtypeStruct(x, dtype) for x in ((), *map(jnp.shape, inputs))]

    def with_derivatives(*inputs: Any) -> list[np.ndarray]:
        prob, value, start = (np.asarray(x, float) for x in inputs)
        nodes = nodes_of(parent, node_stages(tree.topology), prob, value)
        program = TreeProgram(model.starting_from(start), nodes, end).solve(tolerance)
        return [np.asarray(x, dtype) for x in (program.value, *program.derivatives())]

    def solved(*inputs: Array) -> list[Any]:
        if is_concrete(inputs):  # so that an error reaches the user as it is
            return with_derivatives(*inputs)
        return on_host(with_derivatives, shapes, inputs, _FIRST_DERIVATIVES_ONLY)

    @jax.custom_jvp
    def optimum(*inputs: Array) -> Array:
        return jnp.asarray(solved(*inputs)[0])

    @optimum.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        least, *slopes = solved(*primals)
        changes = [(tangent * slope).sum() for tangent, slope in zip(tangents, slopes, strict=True)]
        return jnp.asarray(least), jnp.stack(changes).sum().astype(dtype)

    return optimum(*inputs)


def solve_tree_in_jax(
    solver: TreeSolver,
    model: Model,
    tree: Tree,
    start: Floats | Array,
    args: tuple,
    end: CutPolicy | None,
    smoothing: float,
) -> Solution:
    """Solve by interior points. `start` and `args` stand for the model's, and may be traced."""
    if is_concrete(tree):
        checked_tree(tree)
    solution, features, columns = solver(model, tree, start, args, smoothing)
    if not is_concrete(tree, start, args, solution):
        return solution
    if solution.status != OPTIMAL:
        # HiGHS raises the error that names the node at fault.
        linear = model.without_costs if model.is_quadratic else model
        solve_tree(linear, tree, start, end, 1e-6, math.inf)
        raise ValueError(_FAILURES[int(solution.status) if model.is_quadratic else UNCONVERGED])
    plain, stages = _for_a_table(tree), [x.data for x in model.stages]
    table = functools.partial(_table_of_columns, plain, stages, solver.places, features, columns)
    return dataclasses.replace(solution, _table=table)


def _for_a_table(tree: Tree) -> Tree:
    """The tree on the host. Its root's value counts as given, since the model has used it."""
    return with_default_root(to_host(tree), False)


def _table_of_columns(
    tree: Tree,
    stages: Sequence[StageData],
    places: Sequence[Indices],
    features: Array,
    columns: Array,
) -> pd.DataFrame:
    levels, costs, variables = nodes_of_tree(tree).possible_by_stage(), [], []
    for stage, own, level in zip(stages, places, levels, strict=True):
        x = np.asarray(columns)[level][:, own]
        costs.append(stage.costs(np.asarray(features)[level], x))
        variables.append({name: x[:, entries] for name, entries in stage.variables.items()})
    return _table(tree, costs, variables, levels)


def _by_node(
    tree: Tree | None, outcomes: Sequence[Outcomes], levels: Sequence[Indices]
) -> dict[str, Any]:
    """A solution's arrays by node, and its table. With no tree they hold only the root."""
    count = 1 if tree is None else 1 + sum(tree.topology.widths)
    variables = [x.variables for x in outcomes]
    arrays = {
        "variables": by_node(variables, levels, count),
        "duals": by_node([x.duals for x in outcomes], levels, count),
        **by_node([{"slope": x.slope} for x in outcomes], levels, count),
    }
    table = functools.partial(_table, tree, [x.cost for x in outcomes], variables, levels)
    return {"_nodes": arrays, "_table": table}


def _table(
    tree: Tree | None,
    costs: Sequence[Floats],
    variables: Sequence[dict[str, Floats]],
    levels: Sequence[Indices],
) -> pd.DataFrame:
    nodes = pd.DataFrame({"node": [0], "stage": [0]}) if tree is None else node_table(tree)
    ours = by_node([{"cost": x} for x in costs], levels, len(nodes))
    return join_columns(nodes, ours, as_columns(variables, levels, len(nodes)))


def solve_lattice(
    model: Model,
    lattice: Lattice,
    cuts: AllCuts | None,
    defaults: Inputs,
    rng: np.random.Generator,
    limits: Limits,
) -> Solution:
    if model.total and not model.total.tail and model.has_integers:
        raise ValueError(
            "With tail=0, the worst total of the relaxed program becomes a limit that integer "
            "decisions may not meet. On a lattice, give a small tail such as 0.01, or use a tree."
        )
    problem = LatticeProblem(model, Graph(lattice))
    found = train(problem, cuts, rng, limits)
    constant = problem.discounted_sum(problem.constants)
    bounds = tuple(float(bound + constant) for bound in found.bounds)
    gap = max(found.gap.cost - found.bounds[-1], 0.0)
    policy = Policy(found.cut_policy, bounds[-1], defaults)
    root = policy._outcomes(0, problem.graph.values[0], model.start[None])
    solution = Solution(
        value=bounds[-1],
        lower=bounds[-1],
        upper=bounds[-1] + gap,
        stderr=found.gap.stderr,
        converged=found.converged,
        status=OPTIMAL if found.converged else UNCONVERGED,
        bounds=bounds,
        gap=gap,
        policy=policy,
        _averse=model.is_averse,
        **_by_node(None, [root], [np.zeros(1, int)]),
    )
    if found.stalled and not found.converged:
        warn(f"{solution}. Cuts see only the relaxed program, so more passes will not help.")
    elif not found.converged:
        limit = "iterations" if len(bounds) >= limits.iterations else "seconds"
        warn(f"{solution}. Allow more `{limit}`, or a larger `tolerance`, and `resume=` from here.")
    return solution
