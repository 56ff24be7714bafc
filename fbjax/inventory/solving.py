"""Choosing a solver for the problem on a tree."""

from fbjax.basics.arguments import check_choice
from fbjax.basics.checks import is_concrete
from fbjax.inventory.plan import Plan
from fbjax.inventory.problem import Problem, has_capacity, require_problem
from fbjax.inventory.program import assemble, solve_program
from fbjax.inventory.quantiles import solve_by_quantiles
from fbjax.kernels.meshes import on_any_mesh
from fbjax.trees.tree import Tree, check_tree, require_tree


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
        check_tree(tree)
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
