"""The nested distance between two trees, and the coupling that attains it."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.arguments import check_choice, warn
from fbjax.basics.checks import check_order, check_variable_order, is_concrete
from fbjax.basics.numerics import root, stage_cost
from fbjax.basics.types import Result
from fbjax.distances.lattices import Model, check_lattice_size, recurse_over_nodes
from fbjax.distances.limits import check_size
from fbjax.distances.recursion import Costs, Solved, recurse
from fbjax.distances.result import Distance, exact
from fbjax.kernels import algorithm, kernel, put, scan, take, to_device
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.transport.solvers import SOLVERS, Solver
from fbjax.traversal.for_nodes import stacked
from fbjax.trees.layout import branching_stages, scenario_nodes
from fbjax.trees.observed import Shaped
from fbjax.trees.possible import possible_part, with_harmless_values
from fbjax.trees.roots import has_default_root
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, check_tree, in_precision, require_tree

Nodes = TypeVar("Nodes", bound=Tree | Lattice)

MAX_COUPLING_ENTRIES = 25_000_000
SINKHORN_TOLERANCE = 0.01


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


def _solver(name: str, stages: int, tolerance: float = SINKHORN_TOLERANCE) -> Solver:
    """The stages' errors add up, so each gets its share of the tolerance."""
    return Solver(name, tolerance / stages if name == "sinkhorn" else 0.0)


def warn_of_default_root(a: Model, b: Model) -> None:
    if has_default_root(a) != has_default_root(b) and is_concrete(a.root, b.root):
        gap = np.linalg.norm(np.asarray(a.root) - np.asarray(b.root))
        if gap > 0:
            warn(
                f"The distance includes a gap of {gap:.6g} between the roots, and one of them is "
                "only the default, 0. Build that tree with root= (or --root) to give its true one."
            )


def tree_to_tree(
    a: Model, b: Model, order: int, solver: str, tolerance: float = SINKHORN_TOLERANCE
) -> Distance:
    """Either may be a lattice."""
    a, b = (possible_part(x) if isinstance(x, Tree) else x for x in common_precision(a, b))
    if isinstance(a, Tree) and isinstance(b, Tree):
        check_size(a.topology, b.topology, a.dim, solver)
    else:
        check_lattice_size(a, b, solver)
    method = _solver(solver, a.stages, tolerance)
    result, _ = with_certainty(lambda a, b: _distance(a, b, order, method, tolerance), a, b, solver)
    if solver == "exact" and is_concrete(result) and not result.converged:
        for x in (a, b):
            check_tree(x) if isinstance(x, Tree) else checked_lattice(x)
        warn("The simplex did not certify its result; solving with HiGHS.")
        return tree_to_tree(a, b, order, "scipy")
    return result


def with_certainty(
    solve: Callable[[Nodes, Nodes], tuple[Result, Array]], a: Nodes, b: Nodes, solver: str = "exact"
) -> tuple[Result, Array]:
    """Solve again in float64 where float32 is not certain, as beside a far outlier."""
    result, certain = solve(a, b)
    narrow = a.values.dtype == np.float32 and solver != "scipy"
    if not (narrow and is_concrete(result, certain)) or certain:
        return result, certain
    with jax.enable_x64(True):
        result, certain = solve(in_precision(a, np.float64), in_precision(b, np.float64))
        result = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, result)
        return result, certain


@algorithm("order", "solver", "tolerance")
def _distance(
    a: Model, b: Model, order: int, solver: Solver, tolerance: float
) -> tuple[Distance, Array]:
    if isinstance(a, Tree) and isinstance(b, Tree):
        costs = recurse(a, b, order, solver)
    else:
        costs = recurse_over_nodes(a, b, order, solver)
    return _as_distance(a, b, costs, order, tolerance)


@kernel("order", "tolerance")
def _as_distance(
    a: Model, b: Model, costs: Costs, order: int, tolerance: float
) -> tuple[Distance, Array]:
    cost = costs.values[0, 0] + stage_cost(a.root - b.root, order)
    if len(cost) == 1:
        result, certified = exact(cost[0], order), costs.certify(cost[0], a.stages)
        lower = jnp.where(certified, result.lower, 0)
        result = dataclasses.replace(result, lower=lower, converged=result.converged & certified)
    else:
        upper, lower = root(cost, order)
        closed = upper <= (1 + tolerance) * lower
        numbers = (upper, lower, upper, 0 * upper, closed)
        result = Distance(*numbers, "nested distance", "bracket", order)
    # Running sums of probabilities misplace a rounding's worth of mass, perhaps to a far outlier.
    values = jnp.hstack([jnp.where(t.mask[..., None], t.values, t.values[:, :1]) for t in (a, b)])
    misplaced = np.finfo(cost.dtype).eps * stage_cost(values.max(1) - values.min(1), order).sum()
    return result, result.converged & ((misplaced < 1e-3 * cost[0]) | (cost[0] == 0))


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
    method, (x, y) = _solver(solver, a.stages), map(with_harmless_values, common_precision(a, b))
    coupling, certified = with_certainty(lambda a, b: _coupling(a, b, order, method), x, y, solver)
    if is_concrete(certified) and not certified:
        check_tree(a)
        check_tree(b)
        return optimal_coupling(a, b, order=order, solver="scipy")
    return to_device(coupling)


@algorithm("order", "solver")
def _coupling(a: Tree, b: Tree, order: int, solver: Solver) -> tuple[Array, Array]:
    """Two scenarios' mass is the product, over the stages, of their nodes' conditional mass."""
    blank = jnp.zeros(_plan_rows(a.topology, b.topology)[1], a.values.dtype)
    keep = partial(_with_plans, _plan_rows(a.topology, b.topology)[0], np.array(b.topology.widths))
    costs = recurse(a, b, order, solver, (0,), keep, blank, plans=True)
    return _joint_mass(a.topology, b.topology, costs)


def _plan_rows(a: Topology, b: Topology) -> tuple[np.ndarray, int]:
    """A table of the conditional mass of each pair of nodes, at the stages that branch."""
    stages = np.union1d(branching_stages(a), branching_stages(b))
    return stacked(np.multiply(a.widths, b.widths), stages)


@functools.partial(jax.jit, donate_argnums=2)
def _with_plans(first_row: Array, widths: Array, table: Array, solved: Solved) -> Array:
    x, y, (first, width) = solved.a, solved.b, take((first_row, widths), solved.t)
    rows = first + x.members.T[:, None, :, None] * width + y.members.T[:, None, :]
    real = x.written.T[:, None, :, None] & y.written.T[:, None, :] & (first >= 0)
    return put(table, rows, solved.plans, real)


@kernel("a", "b")
def _joint_mass(a: Topology, b: Topology, costs: Costs) -> tuple[Array, Array]:
    def condition(mass: Array, stage: tuple[Array, ...]) -> tuple[Array, None]:
        first, width, ours, theirs = stage
        return mass * costs.notes[first + ours[:, None] * width + theirs], None

    first_row = _plan_rows(a, b)[0]
    by_stage = (first_row, np.array(b.widths), scenario_nodes(a), scenario_nodes(b))
    stages = take(by_stage, np.flatnonzero(first_row >= 0))
    mass = scan(condition, jnp.ones((a.scenarios, b.scenarios), costs.values.dtype), stages)[0]
    return mass, costs.certify(costs.values[0, 0, 0], a.stages)
