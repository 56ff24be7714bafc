"""The problem on a tree: the choice of a solver, and the stages of the linear program."""

import dataclasses
from typing import Any

import numpy as np

from fbjax.basics.arguments import check_choice
from fbjax.basics.checks import is_concrete
from fbjax.inventory.problem import Plan, Problem, Terms, has_capacity, require_problem, terms_for
from fbjax.inventory.quantiles import solve_by_quantiles
from fbjax.kernels import on_any_mesh, to_host
from fbjax.linear.checking import solve_checked
from fbjax.linear.extensive import ExtensiveForm, nodes_of
from fbjax.linear.highs import Status
from fbjax.linear.stage import StageData, empty_stage
from fbjax.trees.nodes import node_stages
from fbjax.trees.tree import Tree, checked_tree, require_tree


@on_any_mesh
def solve(problem: Problem, tree: Tree, *, solver: str | None = None) -> Plan:
    """The best plan for a tree of demands.

    Args:
        solver: "highs" solves the linear program, on the host. "quantile" is pure JAX and much
            faster, for problems with no capacity in which no node would return stock. By default
            it is "quantile" under `jit`, `vmap` and `grad`, and "highs" otherwise.

    >>> tree = Tree.from_nodes([-1, 0, 0], [1, 0.5, 0.5], [0, 10, 20])
    >>> plan = solve(Problem(rapid_price=3, retention=0.5), tree)
    >>> float(plan.orders[0, 0]), float(plan.value)
    (20.0, -17.5)
    """
    require_problem(problem)
    require_tree(tree)
    concrete = is_concrete(problem, tree)
    solver = solver or ("highs" if concrete else "quantile")
    check_choice("solver", solver, ("highs", "quantile"))
    if solver == "highs":
        if not concrete:
            raise ValueError('HiGHS cannot run under jit, vmap or grad. Use solver="quantile".')
        checked_tree(tree)
        return solve_program(problem, assemble(problem, tree))
    if has_capacity(problem):
        raise ValueError(
            'Quantiles do not solve a problem with a capacity. Use solver="highs", outside jit, '
            "vmap and grad."
        )
    plan = solve_by_quantiles(problem, tree)
    if is_concrete(plan.applies) and not plan.applies:
        raise ValueError(
            "Quantiles do not solve this problem: some node holds more stock than it wants, and "
            'orders may not be negative. Use solver="highs" or allow_returns=True.'
        )
    return plan


def assemble(problem: Problem, tree: Tree) -> ExtensiveForm:
    """The extensive form, whose cost is minus the value."""
    terms = to_host(terms_for(problem, tree.stages, tree.dim, np.float64))
    parent, prob, demand = map(np.asarray, to_host(tree).to_nodes())
    nodes = nodes_of(parent, node_stages(tree.topology), prob, demand)
    nodes.value[0] = 0  # the root has no demand
    stages = [_stage(terms, t, problem.allow_returns) for t in range(tree.stages + 1)]
    features = [np.insert(nodes.value[own], 0, 1, axis=1) for own in nodes.possible_by_stage()]
    return ExtensiveForm(stages, features, nodes, np.zeros(tree.dim))


def _stage(terms: Terms, t: int, returns: bool) -> StageData:
    """The state is the stock after delivery. A node meets its demand, and orders for the next."""
    stages, dim = terms.retention.shape
    zero, one, infinite = np.zeros(dim), np.ones(dim), np.full(dim, np.inf)
    before, stock, shortage, orders, after = np.arange(5 * dim).reshape(5, dim)
    kept, last = np.asarray(terms.retention[max(t - 1, 0)]), t == stages
    serves, buys = infinite if t else zero, zero if last else infinite
    room = infinite if last or terms.capacity is None else terms.capacity[t]
    stage = empty_stage(1 + dim).with_columns(
        cost=np.hstack([zero, -kept * last, terms.rapid_price[max(t - 1, 0)], one, zero]),
        lower=np.hstack([-infinite, zero, zero, -buys if returns else zero, -infinite]),
        upper=np.hstack([infinite, serves, serves, buys, room]),
    )
    demand, rows = stage.feature(1, dim), np.tile(np.arange(dim), 3)
    balance = stage.fixed([one, -one, one])
    stage = stage.with_rows(rows, np.hstack([before, stock, shortage]), balance, demand, True)
    delivery, columns = stage.fixed([one, -kept, -one]), np.hstack([after, stock, orders])
    stage = stage.with_rows(rows, columns, delivery, stage.fixed(zero), True)
    if terms.shared_capacity is not None and not last:
        shared = stage.fixed(terms.shared_capacity[t])
        stage = stage.with_rows(zero, after, stage.fixed(one), shared, False)
    revenue = stage.fixed(terms.selling_price[max(t - 1, 0)]).T[[0]] @ demand
    return dataclasses.replace(
        stage,
        slopes=stage.slopes._replace(offset=-revenue),
        before=before,
        after=after,
        variables={"orders": orders, "stock": stock, "shortage": shortage},
    )


def solve_program(problem: Problem, form: ExtensiveForm) -> Plan:
    answer = solve_checked(form.program, form.column_weights)
    if answer.status is Status.INFEASIBLE and has_capacity(problem):
        raise ValueError(
            "No plan keeps within the capacity: at some node, negative demand leaves more stock "
            "than fits. Raise the capacity, allow returns, or use a demand model that stays "
            "positive."
        )
    if answer.status is not Status.OPTIMAL:
        raise RuntimeError(f"HiGHS could not solve the inventory problem: {answer.status.name}.")
    stage = form.copies[0].stage  # all stages have the same columns
    columns = np.zeros((len(form.reach), stage.width))
    columns[form.reach > 0] = np.vstack(form.columns(answer.x))
    fields: dict[str, Any] = {name: columns[:, own] for name, own in stage.variables.items()}
    fields["value"] = -form.unit * (form.program.cost @ answer.x + form.offset)
    fields["applies"] = np.True_
    return Plan(**fields)
