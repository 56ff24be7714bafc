"""The nested distance between two trees, and the coupling that attains it."""

import dataclasses
import warnings

import jax
import numpy as np
from jax import Array

from fbjax._checks import check_choice, check_order, check_variable_order, is_concrete
from fbjax._numerics import known, root, stage_cost
from fbjax.distances.limits import check_size
from fbjax.distances.recursion import Solved, recurse
from fbjax.distances.result import Distance, exact
from fbjax.kernels.loops import fold
from fbjax.kernels.staging import algorithm, backend, to_device
from fbjax.kernels.tables import put, take
from fbjax.transport.solvers import SOLVERS, Solver
from fbjax.trees.layout import branching_stages, scenario_nodes, stacked_rows
from fbjax.trees.observed import Model
from fbjax.trees.tree import Tree, check_tree, in_precision, require_tree

MAX_COUPLING_ENTRIES = 25_000_000
SINKHORN_TOLERANCE = 0.01


def check_comparable(a: Model, b: Model) -> None:
    if a.stages != b.stages:
        raise ValueError(
            f"The heights differ: {a.stages} and {b.stages} stages. Shorten the taller tree with "
            "`tree.cut`."
        )
    if a.dim != b.dim:
        raise ValueError(f"The dimensions differ: {a.dim} and {b.dim} variables a stage.")
    check_variable_order(a, b)


def common_precision(a: Tree, b: Tree) -> tuple[Tree, Tree]:
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(a.values.dtype, b.values.dtype))
    return in_precision(a, dtype), in_precision(b, dtype)


def _solver(name: str, stages: int, tolerance: float = SINKHORN_TOLERANCE) -> Solver:
    """The stages' errors add up, so each gets its share of the tolerance."""
    return Solver(name, tolerance / stages if name == "sinkhorn" else 0.0)


def tree_to_tree(
    a: Tree, b: Tree, order: int, solver: str, tolerance: float = SINKHORN_TOLERANCE
) -> Distance:
    check_size(a.topology, b.topology, a.dim, solver)
    a, b = common_precision(a, b)
    result = _distance(a, b, order, _solver(solver, a.stages, tolerance), tolerance)
    if solver == "exact" and is_concrete(result) and not result.converged:
        check_tree(a)
        check_tree(b)
        warnings.warn("The simplex did not certify its result; solving with HiGHS.", stacklevel=3)
        return tree_to_tree(a, b, order, "scipy")
    return result


@algorithm("order", "solver", "tolerance")
def _distance(a: Tree, b: Tree, order: int, solver: Solver, tolerance: float) -> Distance:
    xp, costs = backend(), recurse(a, b, order, solver)
    cost = costs.values[0, 0] + stage_cost(a.root - b.root, order)
    if len(cost) == 1:
        result = exact(cost[0], order)
        lower = xp.where(costs.certified, result.lower, 0)
        return dataclasses.replace(
            result, lower=lower, converged=result.converged & costs.certified
        )
    upper, lower = root(cost, order)
    # Between equal trees no relative accuracy is possible, so the trees' spread sets a floor.
    spread = stage_cost(xp.where(a.mask[..., None], a.values - a.values[:, :1], 0), order)
    floor = max(1e-5, 1024 * float(np.finfo(cost.dtype).eps)) * spread.max(1).sum()
    converged = (upper <= (1 + tolerance) * lower) | (cost[0] <= floor)
    return Distance(upper, lower, upper, 0 * upper, converged, "nested distance", "bracket", order)


def optimal_coupling(a: Tree, b: Tree, *, order: int = 2, solver: str = "exact") -> Array:
    """The joint probabilities (scenarios of a, scenarios of b) that attain the nested distance.

    With `solver="sinkhorn"` it is the feasible coupling behind the bracket's upper value.
    """
    check_order(order)
    check_choice("solver", solver, SOLVERS)
    require_tree(a, b)
    check_comparable(a, b)
    if (size := a.topology.scenarios * b.topology.scenarios) > MAX_COUPLING_ENTRIES:
        raise ValueError(
            f"The coupling would have {size:,} entries, above the limit of "
            f"{MAX_COUPLING_ENTRIES:,}. Couple the first stages with `tree.cut`."
        )
    check_size(a.topology, b.topology, dim=0, solver=solver)
    coupling, certified = _coupling(*common_precision(a, b), order, _solver(solver, a.stages))
    if is_concrete(certified) and not certified:
        check_tree(a)
        check_tree(b)
        return optimal_coupling(a, b, order=order, solver="scipy")
    return to_device(coupling)


@algorithm("order", "solver")
def _coupling(a: Tree, b: Tree, order: int, solver: Solver) -> tuple[Array, Array]:
    """Two scenarios' mass is the product, over the stages, of their nodes' conditional mass."""
    xp, dtype = backend(), a.values.dtype
    stages = np.union1d(branching_stages(a.topology), branching_stages(b.topology))
    widths = np.array(b.topology.widths)
    first_row, rows = stacked_rows(np.array(a.topology.widths) * widths, stages)
    branches = np.isin(np.arange(a.stages), stages)

    def place(t: Array, ours: Array, theirs: Array) -> Array:
        return first_row[t] + ours * take(widths, t) + theirs

    def keep_plans(table: Array, solved: Solved) -> Array:
        x, y = solved.a, solved.b
        rows = place(solved.t, x.members.T[:, None, :, None], y.members.T[:, None, :])
        real = x.written.T[:, None, :, None] & y.written.T[:, None, :] & take(branches, solved.t)
        assert solved.plans is not None
        return put(table, rows, solved.plans, real)

    blank = xp.zeros(max(rows, 1), dtype)
    costs = recurse(a, b, order, solver, visit=keep_plans, notes=blank, plans=True)
    pred_a, pred_b = scenario_nodes(a.topology), scenario_nodes(b.topology)

    def condition(mass: Array, t: Array) -> Array:
        return mass * costs.notes[place(t, pred_a[t][:, None], pred_b[t])]

    whole = xp.ones((a.topology.scenarios, b.topology.scenarios), dtype)
    return fold(condition, whole, [known(stages)]), costs.certified
