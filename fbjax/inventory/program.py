"""The problem on a tree as one sparse linear program for HiGHS."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fbjax.inventory.plan import Plan
from fbjax.inventory.problem import Problem, has_capacity, terms_for
from fbjax.kernels import to_host
from fbjax.trees.nodes import first_nodes, node_stages
from fbjax.trees.tree import Tree

# A variable whose cost is below this share of a typical one's is left to a later solve.
_NEGLIGIBLE = 1e-5


class Program(NamedTuple):
    """Variables are the parents' orders, then the other nodes' stock, then their shortage.

    HiGHS's tolerances are absolute, so each product is measured in a `unit` of its own.
    """

    constraints: dict[str, Any]
    prices: np.ndarray  # (variables, D), for a node that is reached
    lowest: np.ndarray
    unit: np.ndarray  # (D,)
    log_reach: np.ndarray  # (nodes,), which cannot underflow
    parent: np.ndarray
    revenue: float


def assemble(problem: Problem, tree: Tree) -> Program:
    """For a tree with no impossible nodes."""
    terms = terms_for(problem, tree.stages, tree.dim, np.float64)
    all_parents, prob, value = (np.asarray(x) for x in to_host(tree).to_nodes())
    parent, demand, dim = all_parents[1:], value[1:].astype(np.float64), tree.dim
    stage = node_stages(tree.topology)[1:] - 1
    nodes, parents = len(parent), len(parent) + 1 - tree.topology.scenarios
    kept, unit = np.asarray(terms.retention)[stage], np.array([_unit(d) for d in demand.T])
    # Probabilities that pass 1 by rounding would make stock worth more than it costs.
    log_reach = np.log(prob / np.bincount(all_parents + 1, prob)[all_parents + 1])
    for level_nodes in np.split(np.arange(nodes + 1), first_nodes(tree.topology))[1:]:
        log_reach[level_nodes] += log_reach[all_parents[level_nodes]]

    # Stock after delivery at each parent: its order, plus what it kept unless it is the root.
    inner = np.arange((parents - 1) * dim)
    entries = (kept.ravel()[inner], (inner + dim, inner))
    carried = sparse.csr_array(entries, shape=(parents * dim, nodes * dim))
    ordered, unused = sparse.eye_array(parents * dim), sparse.csr_array(carried.shape)
    level = sparse.hstack([ordered, carried, unused]).tocsr()
    identity = sparse.eye_array(nodes * dim)
    used = sparse.hstack([sparse.csr_array((nodes * dim, parents * dim)), -identity, identity])
    balance = level[(parent[:, None] * dim + np.arange(dim)).ravel()] + used
    constraints = {"A_eq": balance, "b_eq": (demand / unit).ravel()}
    if has_capacity(problem):
        ordered_for = np.append(0, stage[: parents - 1] + 1)
        together = sparse.kron(sparse.eye_array(parents), unit[None] / unit.max()) @ level
        given = [(level, terms.capacity, unit), (together, terms.shared_capacity, unit.max())]
        limits = [(rows, np.asarray(cap) / size) for rows, cap, size in given if cap is not None]
        constraints["A_ub"] = sparse.vstack([rows for rows, _ in limits])
        constraints["b_ub"] = np.concatenate([cap[ordered_for].ravel() for _, cap in limits])

    salvage = kept * (stage == tree.stages - 1)[:, None]
    prices = np.vstack([np.ones((parents, dim)), -salvage, np.asarray(terms.rapid_price)[stage]])
    lowest = np.zeros_like(prices)
    lowest[:parents] = -np.inf if problem.allow_returns else 0
    revenue = np.exp(log_reach[1:]) @ (demand * np.asarray(terms.selling_price)[stage]).sum(1)
    return Program(constraints, prices, lowest, unit, log_reach, all_parents, revenue)


def _unit(demand: np.ndarray) -> float:
    """A power of two near the typical demand, so that scaling by it is exact."""
    sizes = np.abs(demand[demand != 0])
    return 2.0 ** np.round(np.log2(max(np.median(sizes), sizes.max() / 1e9))) if sizes.size else 1.0


def solve_program(program: Program, tree: Tree) -> Plan:
    """Solve for the likely nodes and large products, fix them, and go on with the rest."""
    nodes, leaves = len(program.parent), tree.topology.scenarios
    owner = np.concatenate([np.arange(nodes - leaves), *[np.arange(1, nodes)] * 2])
    log_weight = program.log_reach[:, None] + np.log(program.unit)
    low, high = program.lowest.copy(), np.full_like(program.lowest, np.inf)
    open_ = np.ones(log_weight.shape, bool)
    while open_.any():
        # Subtrees that are still open are independent, so each is weighted as if it were reached.
        top = np.where(open_, log_weight, -np.inf).max(1)
        for level_nodes in np.split(np.arange(nodes), first_nodes(tree.topology))[1:]:
            top[level_nodes] = np.maximum(top[level_nodes], top[program.parent[level_nodes]])
        weight = leaves * np.exp(np.where(open_, log_weight - top[:, None], -np.inf))
        decisions = _solve(program, weight[owner] * program.prices, low, high)
        open_ &= weight < _NEGLIGIBLE
        settled = ~open_[owner]
        low[settled] = high[settled] = decisions[settled]

    decisions = decisions * program.unit + 0.0  # adding 0 turns -0 into 0
    cost = np.exp(program.log_reach[owner]) @ (program.prices * decisions).sum(1)
    orders, stock, shortage = np.split(decisions, [nodes - leaves, 2 * nodes - leaves - 1])
    orders = np.pad(orders, [(0, leaves), (0, 0)])
    stock, shortage = (np.pad(part, [(1, 0), (0, 0)]) for part in (stock, shortage))
    return Plan(*cast(Any, (np.float64(program.revenue - cost), orders, stock, shortage, np.True_)))


def _solve(program: Program, costs: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    bounds = np.column_stack([low.ravel(), high.ravel()])
    options = {"dual_feasibility_tolerance": 1e-9}
    result = linprog(costs.ravel(), **program.constraints, bounds=bounds, options=options)
    if result.status == 2 and "A_ub" in program.constraints:
        raise ValueError(
            "No plan keeps within the capacity: at some node, negative demand leaves more stock "
            "than fits. Raise the capacity, allow returns, or use a demand model that stays "
            "positive."
        )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the inventory problem: {result.message}")
    return result.x.reshape(costs.shape)
