"""From a tree or a lattice to a `Solution`."""

from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd

from fbjax.basics.arguments import warn
from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Floats
from fbjax.handover.node_tables import node_table
from fbjax.lattices.lattice import Lattice
from fbjax.programs.derivatives import traced_value
from fbjax.programs.on_lattice import LatticeProgram, trained, untrained
from fbjax.programs.on_tree import Nodes, TreeProgram
from fbjax.programs.results import Solution
from fbjax.programs.stages import stages_of
from fbjax.trees.nodes import node_stages
from fbjax.trees.roots import warn_of_unused_start, with_default_root
from fbjax.trees.tree import Tree, checked_on_host, require_tree


class Model(Protocol):
    """A `Program`."""

    stage: Any
    start: Floats
    discount: float


def nodes_of(tree: Tree) -> Nodes:
    parent, prob, value = checked_on_host(tree).to_nodes()
    return Nodes(parent, node_stages(tree.topology), np.array(prob, float), np.array(value, float))


def solve_tree(model: Model, tree: Tree, tolerance: float) -> Solution:
    require_tree(tree)
    stages = stages_of(model.stage, model.start, tree.stages, tree.dim)
    if stages[0].uses_value:
        warn_of_unused_start(tree)

    def solved(nodes: Nodes) -> TreeProgram:
        program = TreeProgram(stages, nodes, model.start, model.discount)
        program.solve(tolerance)
        return program

    if not is_concrete(tree):
        parent, *numbers = jax.tree.map(jax.numpy.asarray, tree).to_nodes()
        layout = (parent, node_stages(tree.topology))
        value = traced_value(lambda *x: solved(Nodes(*layout, *x)), *numbers)  # type: ignore[call-arg]
        return Solution(value, value, value, _table=_no_table)
    program = solved(nodes_of(tree))
    found = {"cost": program.costs(), **program.decisions()}

    def table() -> pd.DataFrame:
        return _beside(node_table(with_default_root(checked_on_host(tree), False)), found)

    return Solution(program.value, program.lower, program.value, _table=table)


def _no_table() -> pd.DataFrame:
    raise ValueError("Under jit, vmap and grad a solution has only its value. Solve outside them.")


def _beside(nodes: pd.DataFrame, decisions: dict[str, Any]) -> pd.DataFrame:
    """A variable of the tree gives way to a decision of the same name."""
    nodes = nodes.rename(columns={name: f"{name} (node)" for name in decisions})
    return pd.concat([nodes, pd.DataFrame(decisions)], axis=1)


def solve_lattice(
    model: Model, lattice: Lattice, rng: np.random.Generator, limits: tuple[int, int, float]
) -> Solution:
    if not is_concrete(lattice):
        raise ValueError(
            "A program on a lattice has no derivative, and cannot run under jit. Solve it outside, "
            "or on a tree, such as `lattice.to_tree()`."
        )
    values, transitions = lattice.to_arrays()
    stages = stages_of(model.stage, model.start, lattice.stages, lattice.dim)
    for stage in stages:
        if stage.integer.any():
            raise ValueError(
                f"In stage {stage.t}, {stage.name_of(int(stage.integer.argmax()))} is integer. "
                "On a lattice the cost to go is built from duals, which needs a convex program. "
                "Solve it on a tree, or let the variable be continuous."
            )
    if stages[0].uses_value:
        warn_of_unused_start(lattice)
    policy = untrained(
        stages, [np.array(lattice.root, float)[None], *values], transitions, model.start
    )
    program = LatticeProgram(stages, policy, model.start, model.discount)
    bounds, costs, converged = trained(program, transitions, rng, limits)
    lower, (cost, x) = float(program.lower_bound()), program.models[0][0].outcome()
    today = {"node": 0, "stage": 0, "cost": cost} | {k: x[i] for k, i in stages[0].names.items()}
    simulated = (float(costs.mean()), float(costs.std(ddof=1)) / len(costs) ** 0.5)
    solution = Solution(
        lower,
        lower,
        *simulated,
        converged,
        tuple(bounds),
        lambda: pd.DataFrame([today]),
        (lattice, policy),
    )
    if not converged:
        warn(f"{solution}. Allow more `iterations`, or a larger `tolerance`.")
    return solution
