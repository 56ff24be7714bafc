"""What a tree's policy earns on demand that the tree has not seen."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.checks import checked_key, is_concrete
from fbjax.basics.numerics import ratio, total, weighted_mean
from fbjax.distances.between_trees import check_comparable
from fbjax.inventory.closed import closed_form_quietly, optimal_levels
from fbjax.inventory.on_tree import solve
from fbjax.inventory.problem import Plan, Problem, Terms, require_problem, terms_for
from fbjax.kernels import kernel, on_any_mesh, pytree, scan
from fbjax.processes.base import Process
from fbjax.processes.gaussians.gaussian import Gaussian, LogNormal
from fbjax.trees.nodes import first_nodes
from fbjax.trees.observed import Observed, whole_paths_for
from fbjax.trees.tree import Tree, require_tree


@pytree
class Evaluation:
    """A policy's mean value out of sample.

    Attributes:
        lower, upper: the 95% confidence interval of `value`, by the normal approximation.
        regret: what the closed form's policy earns more on the same paths; None without one.
        regret_is_exact: false if the closed form does not apply. Its policy then ignores a limit,
            and `regret` is an upper bound.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array
    regret: Array | None = None
    regret_stderr: Array | None = None
    regret_is_exact: Array | None = None


@on_any_mesh
def evaluate(
    problem: Problem,
    tree: Tree,
    demand: Process | Observed,
    *,
    plan: Plan | None = None,
    reference: Gaussian | LogNormal | None = None,
    key: Array | int | None = None,
    samples: int = 100_000,
) -> Evaluation:
    """Apply a tree's policy to fresh paths of a process, or to observed paths.

    At each stage the policy finds its node with `tree.locate`, and orders up to that node's stock
    after delivery, as far as the limits allow.

    Args:
        plan: the result of `solve`, which is called if this is left out.
        reference: the process whose closed form gives the regret. By default it is `demand`, if
            that is Gaussian or lognormal.
    """
    require_problem(problem)
    require_tree(tree)
    plan = solve(problem, tree) if plan is None else plan
    if plan.orders.shape != (shape := (1 + sum(tree.topology.widths), tree.dim)):
        raise ValueError(
            f"The plan is for another tree: it is shaped {plan.orders.shape}, not {shape}."
        )
    if isinstance(demand, Process):
        check_comparable(demand, tree)
        # The fold keeps these paths apart from a Monte-Carlo tree's, should both get one key.
        fresh = jax.random.fold_in(checked_key(key), 1)
        paths, weights = demand.sample(fresh, samples), jnp.full(samples, 1 / samples)
        if reference is None and isinstance(demand, Gaussian | LogNormal):
            reference = demand
    else:
        paths, weights = whole_paths_for(tree, demand)
        if isinstance(reference, LogNormal) and is_concrete(paths) and (paths <= 0).any():
            raise ValueError("A lognormal reference needs positive demand.")
    if reference is not None:
        check_comparable(reference, tree)
    levels = _policy_levels(problem, tree, plan, paths)
    return _evaluate(problem, levels, plan.applies, paths, weights, reference)


@kernel()
def _policy_levels(problem: Problem, tree: Tree, plan: Plan, paths: Array) -> Array:
    """The stock after delivery (n, T, D) that the plan aims for along each path."""
    terms = terms_for(problem, tree.stages, tree.dim, paths.dtype)
    nodes = jnp.pad((tree.locate(paths) + first_nodes(tree.topology))[:, :-1], [(0, 0), (1, 0)])
    # The root's stock is 0, whatever multiplies it.
    retention = jnp.roll(terms.retention, 1, axis=0)
    return (plan.orders[nodes] + retention * plan.stock[nodes]).astype(paths.dtype)


@kernel()
def _evaluate(
    problem: Problem,
    levels: Array,
    solved: Array,
    paths: Array,
    weights: Array,
    reference: Gaussian | LogNormal | None,
) -> Evaluation:
    """Score the levels. This takes no tree, so it compiles once for trees of any branching."""
    terms = terms_for(problem, paths.shape[1], paths.shape[2], paths.dtype)
    weights = weights.astype(paths.dtype)
    earned = earnings(terms, levels, paths, problem.allow_returns)
    earned *= jnp.where(solved, 1, jnp.nan)
    value, stderr = weighted_mean(earned, weights)
    result = Evaluation(value, stderr, value - 1.96 * stderr, value + 1.96 * stderr)
    if reference is None:
        return result
    best_levels = optimal_levels(problem, reference, paths).astype(paths.dtype)
    best = earnings(terms._replace(shared_capacity=None), best_levels, paths, returns=True)
    regret, error = weighted_mean(best - earned, weights)
    exact = closed_form_quietly(problem, reference).applies
    return dataclasses.replace(result, regret=regret, regret_stderr=error, regret_is_exact=exact)


def earnings(terms: Terms, levels: Array, demand: Array, returns: bool) -> Array:
    """Each path's value when orders aim for `levels` (n, T, D)."""

    def stage(kept: Array, inputs: tuple[Terms, Array, Array]) -> tuple[Array, Array]:
        now, level, demand = inputs
        order = level - kept if returns else jnp.maximum(level - kept, 0)
        if now.shared_capacity is not None and not returns:
            # One product's excess stock takes room from the others' orders.
            room = jnp.maximum(now.shared_capacity - total(kept), 0)
            order *= jnp.minimum(ratio(room, total(order), 1), 1)[:, None]
        surplus = kept + order - demand
        income = now.selling_price * demand - order - now.rapid_price * jnp.maximum(-surplus, 0)
        return now.retention * jnp.maximum(surplus, 0), total(income)

    inputs = (terms, levels.swapaxes(0, 1), demand.swapaxes(0, 1))
    kept, incomes = scan(stage, jnp.zeros_like(demand[:, 0]), inputs)
    return total(incomes, 0) + total(kept)
