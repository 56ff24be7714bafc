"""The nested distance between two trees, and the coupling that attains it."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.arguments import check_choice, warn
from fbjax.basics.checks import check_order, check_variable_order, is_concrete
from fbjax.basics.numerics import safe_root
from fbjax.basics.types import Result
from fbjax.distances.lattices import Model, check_lattice_size, recurse_over_lattices
from fbjax.distances.recursion import Costs, SolvedTile, check_size, recurse
from fbjax.distances.result import OWN_COST, Distance
from fbjax.distances.stage_costs import CostFunction, StageCost, stage_cost_of
from fbjax.kernels import kernel, on_any_mesh, put, scan, take, to_device
from fbjax.kernels.compiling import jit_if_traced
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.transport.solvers import SOLVERS, Solver
from fbjax.traversal.nodes import stacked_rows
from fbjax.trees.layout import branching_stages, scenario_nodes
from fbjax.trees.observed import Shaped
from fbjax.trees.possible import fill_impossible_nodes, possible_part
from fbjax.trees.roots import has_default_root
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, checked_tree, in_precision, require_tree

Nodes = TypeVar("Nodes", bound=Tree | Lattice)

MAX_COUPLING_ENTRIES = 25_000_000
SINKHORN_TOLERANCE = 0.01
_NOT_FINITE = (
    "The cost is NaN or infinite for some pair of values. It must be finite for all pairs of a "
    "stage, and for the two roots, which are 0 unless the trees were built with root=."
)


def check_comparable(a: Shaped, b: Shaped) -> None:
    if a.stages != b.stages:
        raise ValueError(
            f"The heights differ: {a.stages} and {b.stages} stages. Shorten the taller tree with "
            "`tree.cut`."
        )
    if a.dim != b.dim:
        raise ValueError(f"The dimensions differ: {a.dim} and {b.dim} variables a stage.")
    check_variable_order(a, b)


def common_precision(a: Nodes, b: Nodes) -> tuple[Nodes, Nodes]:
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(a.values.dtype, b.values.dtype))
    return in_precision(a, dtype), in_precision(b, dtype)


def _solver(name: str, stages: int) -> Solver:
    """Choose the solver. The stages' errors add up, so each gets its share of the tolerance."""
    return Solver(name, SINKHORN_TOLERANCE / stages if name == "sinkhorn" else 0.0)


def warn_of_default_root(a: Model, b: Model) -> None:
    if has_default_root(a) != has_default_root(b) and is_concrete(a.root, b.root):
        gap = np.linalg.norm(np.asarray(a.root) - np.asarray(b.root))
        if gap > 0:
            warn(
                f"The distance includes a gap of {gap:.6g} between the roots, and one of them is "
                "only the default, 0. Build that tree with root= (or --root) to give its true one."
            )


def tree_to_tree(
    a: Model, b: Model, order: int, solver: str, cost: CostFunction | None = None
) -> Distance:
    """Compute the nested distance by recursion (4). Either side may be a tree or a lattice."""
    a, b = (possible_part(x) if isinstance(x, Tree) else x for x in common_precision(a, b))
    if isinstance(a, Tree) and isinstance(b, Tree):
        check_size(a.topology, b.topology, a.dim, solver)
    else:
        check_lattice_size(a, b, solver)
    method = _solver(solver, a.stages)

    def solve(a: Model, b: Model) -> tuple[Distance, Array]:
        return _distance(a, b, stage_cost_of(order, cost, a.dim, a.values.dtype), method)

    result, _ = retry_in_float64(solve, a, b, solver)
    if cost is not None and is_concrete(result) and not np.isfinite(result.value):
        raise ValueError(_NOT_FINITE)
    if solver == "exact" and is_concrete(result) and not result.converged:
        for x in (a, b):
            checked_tree(x) if isinstance(x, Tree) else checked_lattice(x)
        warn(
            "The simplex did not certify its result; solving with HiGHS. It found a distance of "
            f'{float(result.value):.3g}. For nearly equal trees, start with solver="scipy".'
        )
        return tree_to_tree(a, b, order, "scipy", cost=cost)
    return result


def retry_in_float64(
    solve: Callable[[Nodes, Nodes], tuple[Result, Array]], a: Nodes, b: Nodes, solver: str = "exact"
) -> tuple[Result, Array]:
    """Solve, and again in float64 if float32 certifies no result, as beside a far outlier."""
    result, certain = solve(a, b)
    narrow = a.values.dtype == np.float32 and solver != "scipy"
    if not (narrow and is_concrete(result, certain)) or certain:
        return result, certain
    with jax.enable_x64(True):
        result, certain = solve(in_precision(a, np.float64), in_precision(b, np.float64))
        result = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, result)
        return result, certain


@jit_if_traced("solver")
def _distance(a: Model, b: Model, cost: StageCost, solver: Solver) -> tuple[Distance, Array]:
    if isinstance(a, Tree) and isinstance(b, Tree):
        costs = recurse(a, b, cost, solver)
    else:
        costs = recurse_over_lattices(a, b, cost, solver)
    return _as_distance(a, b, costs, cost)


@kernel()
def _as_distance(a: Model, b: Model, costs: Costs, stage: StageCost) -> tuple[Distance, Array]:
    cost, order = costs.values[0, 0] + stage.between(a.root, b.root), stage.order
    own = stage.function is not None  # such a cost may be negative
    upper, lower = (cost if own else safe_root(cost, order))[np.array([0, -1])]
    if len(cost) == 1:
        kind, converged = "exact", costs.certify(cost[0], a.stages) & (abs(upper) < np.inf)
        lower = jnp.where(converged, lower, -np.inf if own else 0)
    else:
        kind, converged = "bracket", upper - lower <= SINKHORN_TOLERANCE * abs(lower)
    quantity = OWN_COST if own else "nested distance"
    result = Distance(upper, lower, upper, 0 * upper, converged, quantity, kind, order)
    # Running sums of probabilities misplace a rounding's worth of mass, perhaps to a far outlier.
    values = jnp.hstack([jnp.where(t.mask[..., None], t.values, t.values[:, :1]) for t in (a, b)])
    ends = (values.max(1).T, values.min(1).T)
    farthest = jnp.maximum(abs(stage.between(*ends)), abs(stage.between(*ends[::-1])))
    misplaced = np.finfo(cost.dtype).eps * farthest.sum()
    return result, result.converged & ((misplaced < 1e-3 * abs(cost[0])) | (cost[0] == 0))


@on_any_mesh
def optimal_coupling(
    a: Model, b: Model, *, order: int = 2, solver: str = "exact", cost: CostFunction | None = None
) -> Array:
    """The joint probabilities (scenarios of a, scenarios of b) that attain the nested distance.

    A lattice's scenarios are those of its `to_tree`. With `solver="sinkhorn"` the coupling is the
    feasible one behind the bracket's upper value. `cost` is as in `nested_distance`.
    """
    check_order(order)
    check_choice("solver", solver, SOLVERS)
    a, b = (x.to_tree() if isinstance(x, Lattice) else x for x in (a, b))
    require_tree(a, b)
    check_comparable(a, b)
    if (size := a.topology.scenarios * b.topology.scenarios) > MAX_COUPLING_ENTRIES:
        raise ValueError(
            f"The coupling would have {size:,} entries, above the limit of "
            f"{MAX_COUPLING_ENTRIES:,}. Couple the first stages with `tree.cut`."
        )
    check_size(a.topology, b.topology, dim=0, solver=solver)
    method, (x, y) = _solver(solver, a.stages), map(fill_impossible_nodes, common_precision(a, b))

    def solve(a: Tree, b: Tree) -> tuple[tuple[Array, Array], Array]:
        return _coupling(a, b, stage_cost_of(order, cost, a.dim, a.values.dtype), method)

    (coupling, least), certified = retry_in_float64(solve, x, y, solver)
    if cost is not None and is_concrete(least) and not np.isfinite(least):
        raise ValueError(_NOT_FINITE)
    if is_concrete(certified) and not certified and solver != "scipy":
        checked_tree(a)
        checked_tree(b)
        return optimal_coupling(a, b, order=order, solver="scipy", cost=cost)
    return to_device(coupling)


@jit_if_traced("solver")
def _coupling(
    a: Tree, b: Tree, cost: StageCost, solver: Solver
) -> tuple[tuple[Array, Array], Array]:
    """Two scenarios' mass is the product, over the stages, of their nodes' conditional mass."""
    first_row, rows = _plan_rows(a.topology, b.topology)
    blank = jnp.zeros(rows, a.values.dtype)
    keep = partial(_with_plans, first_row, np.array(b.topology.widths, np.int32))
    costs = recurse(a, b, cost, solver, (0,), keep, blank, plans=True)
    return _joint_mass(a.topology, b.topology, costs)


def _plan_rows(a: Topology, b: Topology) -> tuple[np.ndarray, int]:
    """Lay out a table of each pair of nodes' conditional mass, at the stages that branch."""
    stages = np.union1d(branching_stages(a), branching_stages(b))
    return stacked_rows(np.multiply(a.widths, b.widths), stages)


@kernel(donate=(2,))
def _with_plans(first_row: Array, widths: Array, table: Array, solved: SolvedTile) -> Array:
    x, y, (first, width) = solved.a, solved.b, take((first_row, widths), solved.t)
    rows = first + x.members.T[:, None, :, None] * width + y.members.T[:, None, :]
    real = x.written.T[:, None, :, None] & y.written.T[:, None, :] & (first >= 0)
    return put(table, rows, solved.plans, real)


@kernel("a", "b")
def _joint_mass(a: Topology, b: Topology, costs: Costs) -> tuple[tuple[Array, Array], Array]:
    """Return the coupling with its cost, and whether that cost is certified."""

    def condition(mass: Array, stage: tuple[Array, ...]) -> tuple[Array, None]:
        first, width, ours, theirs = stage
        return mass * costs.notes[first + ours[:, None] * width + theirs], None

    first_row = _plan_rows(a, b)[0]
    by_stage = (first_row, np.array(b.widths, np.int32), scenario_nodes(a), scenario_nodes(b))
    stages = take(by_stage, np.flatnonzero(first_row >= 0))
    mass = scan(condition, jnp.ones((a.scenarios, b.scenarios), costs.values.dtype), stages)[0]
    least = costs.values[0, 0, 0]
    return (mass, least), costs.certify(least, a.stages)
