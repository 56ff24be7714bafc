"""From a tree or a lattice to a `Solution`."""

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
from fbjax.programs.cuts.graph import Graph
from fbjax.programs.cuts.problem import AllCuts, LatticeProblem
from fbjax.programs.cuts.training import Limits, train
from fbjax.programs.derivatives import traced_value
from fbjax.programs.model import Model
from fbjax.programs.on_tree import TreeProgram
from fbjax.programs.outcomes import Outcomes, as_columns, beside, by_node
from fbjax.programs.policies.ends import priced_end
from fbjax.programs.policies.files import Inputs
from fbjax.programs.policies.policy import Policy
from fbjax.programs.progress import progress
from fbjax.programs.results import Solution
from fbjax.trees.nodes import node_stages
from fbjax.trees.roots import with_default_root
from fbjax.trees.tree import Tree, checked_on_host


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
    pricing = functools.partial(priced_end, end._decider, tree.stages) if end else None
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
        gap=program.gap,
        _nodes=_arrays(outcomes, program.levels, count),
        _table=functools.partial(_table, plain, outcomes, program.levels),
        _averse=model.is_averse,
    )
    if not solution.converged:
        warn(f"The time ran out. {solution}. Allow more `seconds`, or a larger `tolerance`.")
    return solution


def _arrays(outcomes: Sequence[Outcomes], levels: Sequence[Rows], count: int) -> dict[str, object]:
    return {
        "variables": by_node([x.variables for x in outcomes], levels, count),
        "duals": by_node([x.duals for x in outcomes], levels, count),
        **by_node([{"slope": x.slope} for x in outcomes], levels, count),
    }


def _table(tree: Tree | None, outcomes: Sequence[Outcomes], levels: Sequence[Rows]) -> pd.DataFrame:
    nodes = pd.DataFrame({"node": [0], "stage": [0]}) if tree is None else node_table(tree)
    costs = by_node([{"cost": x.cost} for x in outcomes], levels, len(nodes))
    return beside(nodes, costs, as_columns([x.variables for x in outcomes], levels, len(nodes)))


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
        functools.partial(_table, None, *root),
        model.is_averse,
    )
    if found.stalled and not found.converged:
        warn(f"{solution}. Cuts see only the relaxed program, so more passes will not help.")
    elif not found.converged:
        limit = "iterations" if len(bounds) >= limits.iterations else "seconds"
        warn(f"{solution}. Allow more `{limit}`, or a larger `tolerance`, and `resume=` from here.")
    return solution
