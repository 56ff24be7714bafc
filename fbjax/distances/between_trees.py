"""The nested distance between two trees, and the coupling that attains it."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbjax._checks import check_choice, check_order, check_variable_order, is_concrete
from fbjax._numerics import root, stage_cost
from fbjax.distances import recursion
from fbjax.distances.result import Distance, exact
from fbjax.transport.solvers import SOLVERS, Solver
from fbjax.trees.tree import Tree, check_tree, require_tree

MAX_COUPLING_ENTRIES = 25_000_000
SINKHORN_TOLERANCE = 0.01


def check_comparable(a: Any, b: Any) -> None:
    if a.stages != b.stages:
        raise ValueError(
            f"The heights differ: {a.stages} and {b.stages} stages. Shorten the taller tree with "
            "`tree.cut`."
        )
    if a.dim != b.dim:
        raise ValueError(f"The dimensions differ: {a.dim} and {b.dim} variables a stage.")
    check_variable_order(a, b)


def common_precision(a: Tree, b: Tree) -> tuple[Tree, Tree]:
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(a.values, b.values))
    return jax.tree.map(lambda x: x if x.dtype == dtype else x.astype(dtype), (a, b))


def _solver(name: str, stages: int, tolerance: float = SINKHORN_TOLERANCE) -> Solver:
    """The stages' errors add up, so each gets its share of the tolerance."""
    return Solver(name, tolerance / stages if name == "sinkhorn" else 0.0)


def tree_to_tree(
    a: Tree, b: Tree, order: int, solver: str, tolerance: float = SINKHORN_TOLERANCE
) -> Distance:
    recursion.check_size(a.topology, b.topology, a.dim, solver)
    a, b = common_precision(a, b)
    method = _solver(solver, a.stages, tolerance)
    costs = recursion.root_cost(recursion.levels(a), recursion.levels(b), order, method)
    result = _distance(costs, a, b, order, tolerance)
    if solver == "exact" and is_concrete(result) and not result.converged:
        check_tree(a)
        check_tree(b)
        warnings.warn("The simplex did not certify its result; solving with HiGHS.", stacklevel=3)
        return tree_to_tree(a, b, order, "scipy")
    return result


@functools.partial(jax.jit, static_argnames="order")
def _distance(costs: recursion.Costs, a: Tree, b: Tree, order: int, tolerance: float) -> Distance:
    cost = costs.values[:, 0, 0] + stage_cost(a.root - b.root, order)
    if len(cost) == 1:
        result = exact(cost[0], order)
        lower = jnp.where(costs.certified, result.lower, 0)
        return dataclasses.replace(
            result, lower=lower, converged=result.converged & costs.certified
        )
    upper, lower = root(cost, order)
    # Between equal trees no relative accuracy is possible, so the trees' spread sets a floor.
    spread = stage_cost(jnp.where(a.mask[..., None], a.values - a.values[:, :1], 0), order)
    floor = max(1e-5, 1024 * float(jnp.finfo(cost.dtype).eps)) * spread.max(1).sum()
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
    recursion.check_size(a.topology, b.topology, dim=0, solver=solver)
    coupling, certified = _coupling(*common_precision(a, b), order, _solver(solver, a.stages))
    if is_concrete(certified) and not certified:
        check_tree(a)
        check_tree(b)
        return optimal_coupling(a, b, order=order, solver="scipy")
    return coupling


@functools.partial(jax.jit, static_argnames=("order", "solver"))
def _coupling(a: Tree, b: Tree, order: int, solver: Solver) -> tuple[Array, Array]:
    stages = list(zip(recursion.levels(a), recursion.levels(b), strict=True))
    later, plans, certified = None, [], jnp.bool_(True)
    for x, y in stages[::-1]:
        values, sound, plan = recursion.solve_pairs(x, y, later, order, solver)
        certified &= sound.all()
        later = recursion.Costs(values, certified)
        plans.append(plan)
    mass = jnp.ones((1, 1), a.values.dtype)
    for t, (x, y) in enumerate(stages):
        empty = jnp.zeros((a.topology.widths[t], b.topology.widths[t]), mass.dtype)
        mass = empty.at[x.nodes[:, None, :, None], y.nodes[:, None, :]].add(plans.pop() * mass)
    return mass, certified
