"""The problem on a tree as one sparse linear program for HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fbjax.inventory.plan import Plan
from fbjax.inventory.problem import Problem, has_capacity, terms_for
from fbjax.kernels.staging import to_host
from fbjax.trees.nodes import node_stages
from fbjax.trees.tree import Tree, absolute_probs


class Program(NamedTuple):
    """Variables are the parents' orders, then the other nodes' stock, then their shortage."""

    arguments: dict[str, Any]
    revenue: float
    scale: float


def assemble(problem: Problem, tree: Tree) -> Program:
    tree = to_host(tree)
    terms = terms_for(problem, tree.stages, tree.dim, np.float64)
    parent, _, value = tree.to_nodes()
    parent, demand, dim = parent[1:], value[1:].astype(np.float64), tree.dim
    stage = node_stages(tree.topology)[1:] - 1
    reach = np.concatenate(absolute_probs(tree), dtype=np.float64)[:, None]
    nodes, parents = len(parent), len(parent) + 1 - tree.topology.scenarios
    kept = np.asarray(terms.retention)[stage]

    # Stock after delivery at each parent: its order, plus what it kept unless it is the root.
    inner = np.arange((parents - 1) * dim)
    entries = (kept.ravel()[inner], (inner + dim, inner))
    carried = sparse.csr_array(entries, shape=(parents * dim, nodes * dim))
    level = sparse.hstack(
        [sparse.eye_array(parents * dim), carried, sparse.csr_array(carried.shape)]
    )
    level = level.tocsr()
    identity = sparse.eye_array(nodes * dim)
    used = sparse.hstack([sparse.csr_array((nodes * dim, parents * dim)), -identity, identity])
    balance = level[(parent[:, None] * dim + np.arange(dim)).ravel()] + used

    ordering = np.append(1, reach[: parents - 1]).repeat(dim)
    salvage = reach * kept * (stage == tree.stages - 1)[:, None]
    rapid = reach * np.asarray(terms.rapid_price)[stage]
    # Unscaled, a rare node's costs would fall below the solver's tolerance.
    scale = float(tree.topology.scenarios)
    lowest = np.zeros(balance.shape[1])
    lowest[: parents * dim] = -np.inf if problem.allow_returns else 0
    arguments = {
        "c": scale * np.concatenate([ordering, -salvage.ravel(), rapid.ravel()]),
        "A_eq": balance,
        "b_eq": demand.ravel(),
        "bounds": np.column_stack([lowest, np.full_like(lowest, np.inf)]),
    }
    if has_capacity(problem):
        ordered_for = np.append(0, stage[: parents - 1] + 1)
        all_products = sparse.kron(sparse.eye_array(parents), np.ones((1, dim)))
        given = [(level, terms.capacity), (all_products @ level, terms.shared_capacity)]
        limits = [(rows, np.asarray(limit)) for rows, limit in given if limit is not None]
        arguments["A_ub"] = sparse.vstack([rows for rows, _ in limits])
        arguments["b_ub"] = np.concatenate([limit[ordered_for].ravel() for _, limit in limits])
    return Program(
        arguments, (reach * demand * np.asarray(terms.selling_price)[stage]).sum(), scale
    )


def solve_program(program: Program, tree: Tree) -> Plan:
    result = linprog(
        **program.arguments, method="highs", options={"dual_feasibility_tolerance": 1e-9}
    )
    if result.status == 2:
        raise ValueError(
            "No plan keeps within the capacity: at some node, negative demand leaves more stock "
            "than fits. Raise the capacity, allow returns, or use a demand model that stays "
            "positive."
        )
    if result.status == 3:
        raise ValueError(
            "The profit has no limit: stock ends up worth more than it costs. Check that the "
            "tree's conditional probabilities sum to 1."
        )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the inventory problem: {result.message}")
    nodes, leaves = sum(tree.topology.widths), tree.topology.scenarios
    decisions = result.x.reshape(-1, tree.dim) + 0.0  # adding 0 turns -0 into 0
    orders, stock, shortage = np.split(decisions, [len(decisions) - 2 * nodes, -nodes])
    parts: list[Any] = [
        np.float64(program.revenue - result.fun / program.scale),
        np.pad(orders, [(0, leaves), (0, 0)]),
        *(np.pad(part, [(1, 0), (0, 0)]) for part in (stock, shortage)),
        np.True_,
    ]
    return Plan(*parts)
