"""The problem on a tree by conditional quantiles, in time linear in the nodes."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import total
from fbjax.inventory.problem import Plan, Problem, terms_for
from fbjax.kernels import fine_size, kernel, node_kernel, take
from fbjax.traversal.nodes import Node, Visit, for_nodes, in_tree, of_parents
from fbjax.traversal.tiles import Work
from fbjax.trees.nodes import first_nodes, flat_parents, node_stages
from fbjax.trees.possible import fill_impossible_nodes, possible_nodes
from fbjax.trees.tree import Tree, flat_nodes, node_probabilities


@node_kernel()
def _stock_level(node: Node, children: tuple[Array, Array], *, t: Array, service: Array) -> dict:
    """For each product, the lowest of the children's demands at which their mass is enough."""
    values, probs = children[0], lax.stop_gradient(jnp.where(node.live, children[1], 0)[:, None])
    fixed = lax.stop_gradient(values)
    if len(values) <= 20:  # comparing all pairs is faster than sorting so few
        mass = total(jnp.where(fixed <= fixed[:, None], probs, 0), 1)
    else:
        rank = jnp.argsort(fixed, axis=0)
        values, fixed = (jnp.take_along_axis(x, rank, 0) for x in (values, fixed))
        mass = jnp.cumsum(probs[rank, 0], axis=0)
    enough = mass >= take(service, t) * mass.max(0) * (1 - 4 * jnp.finfo(mass.dtype).eps)
    choice = jnp.where(enough, fixed, jnp.inf).argmin(0, keepdims=True)
    return {"levels": jnp.take_along_axis(values, choice, 0)[0]}


@kernel()
def solve_by_quantiles(problem: Problem, tree: Tree) -> Plan:
    """Each node stocks up to a quantile of its children's demand.

    That solves the problem with returns. Where it needs none, it also solves the one without.
    """
    terms = terms_for(problem, tree.stages, tree.dim, tree.values.dtype)
    possible = jnp.append(True, possible_nodes(tree)[np.nonzero(tree.mask)])[:, None]
    tree = fill_impossible_nodes(tree)
    topology, zero = tree.topology, jnp.zeros((1, tree.dim), tree.values.dtype)
    demand, reach = flat_nodes(tree)[1], node_probabilities(tree)[np.nonzero(tree.mask)]
    parent, t = flat_parents(topology)[1:], node_stages(topology)[1:] - 1
    deciding = 1 + sum(topology.widths[:-1])  # all nodes but the leaves
    stage = take(terms, t)

    levels = for_nodes(
        partial(_stock_level, service=terms.service_level),
        Visit(topology, range(tree.stages), Work(8 * tree.dim, passes=10, rounding=fine_size)),
        {"children": (tree.values, tree.probs), "levels": zero.repeat(deciding, 0)},
        reads=[in_tree("children", topology)],
        writes=[of_parents("levels", np.append(0, first_nodes(topology)))],
    )["levels"]
    surplus = jnp.where(possible[1:], take(levels, parent) - demand[1:], 0)
    stock = jnp.where(surplus > 0, surplus, 0)
    shortage = stock - surplus
    kept = jnp.concatenate([zero, stage.retention * stock])
    orders = jnp.where(possible[:deciding], levels - kept[:deciding], 0)
    rounding = 8 * jnp.finfo(levels.dtype).eps * jnp.abs(kept[:deciding])
    applies = problem.allow_returns | (orders >= -rounding).all()

    # Each node sells, and then orders or, at the end, gets back the worth of what it kept.
    income = stage.selling_price * demand[1:] - stage.rapid_price * shortage
    balance = income + jnp.concatenate([-orders[1:], kept[deciding:]])
    value = (reach * total(balance)).sum() - orders[0].sum()
    orders = jnp.concatenate([orders, jnp.zeros_like(kept[deciding:])])
    stock, shortage = (jnp.concatenate([zero, x]) for x in (stock, shortage))
    # A factor, unlike a `where`, makes the gradient NaN too, rather than a plausible zero.
    one_or_nan = jnp.where(applies, 1, jnp.nan)
    return Plan(
        value * one_or_nan, orders * one_or_nan, stock * one_or_nan, shortage * one_or_nan, applies
    )
