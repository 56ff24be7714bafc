"""The problem on a tree by conditional quantiles, in time linear in the nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import total
from fbjax.inventory.plan import Plan
from fbjax.inventory.problem import Problem, terms_for
from fbjax.kernels.loops import fold
from fbjax.kernels.sizes import finely
from fbjax.kernels.tables import put, take
from fbjax.trees.nodes import first_nodes, flat_parents, node_stages
from fbjax.trees.possible import possible_nodes, with_harmless_values
from fbjax.trees.tiles import Tile, Work, tiles
from fbjax.trees.tree import Tree, flat_nodes, node_reach


def _quantile(values: Array, probs: Array, level: Array) -> Array:
    """The lowest value (groups, b, D) of each group at which the mass reaches `level` (1, D)."""
    fixed, probs = lax.stop_gradient((values, probs[..., None]))
    if values.shape[1] <= 20:  # comparing all pairs is faster than sorting so few
        mass = total(jnp.where(fixed[:, None] <= fixed[:, :, None], probs[:, None], 0), 2)
    else:
        rank = jnp.argsort(fixed, axis=1)
        values, fixed = (jnp.take_along_axis(x, rank, 1) for x in (values, fixed))
        mass = jnp.cumsum(jnp.take_along_axis(probs, rank, 1), axis=1)
    needed = level[:, None] * mass.max(1, keepdims=True)
    enough = mass >= needed * (1 - 4 * jnp.finfo(mass.dtype).eps)
    choice = jnp.where(enough, fixed, jnp.inf).argmin(1, keepdims=True)
    return jnp.take_along_axis(values, choice, 1)[:, 0]


@jax.jit
def solve_by_quantiles(problem: Problem, tree: Tree) -> Plan:
    """Each node stocks up to a quantile of its children's demand.

    That solves the problem with returns. Where it needs none, it also solves the one without.
    """
    terms = terms_for(problem, tree.stages, tree.dim, tree.values.dtype)
    possible = jnp.append(True, possible_nodes(tree)[np.nonzero(tree.mask)])[:, None]
    tree = with_harmless_values(tree)
    topology, zero = tree.topology, jnp.zeros((1, tree.dim), tree.values.dtype)
    (probs, demand), reach = flat_nodes(tree), node_reach(tree)[np.nonzero(tree.mask)]
    parent, t = flat_parents(topology)[1:], node_stages(topology)[1:] - 1
    deciding = 1 + sum(topology.widths[:-1])  # all nodes but the leaves
    stage = take(terms, t)

    def stock_up(levels: Array, tile: Tile) -> Array:
        children = take(first_nodes(topology), tile.t) + tile.members
        weights = jnp.where(tile.live, take(probs, children), 0)
        service = take(terms.service_level, tile.t)[None]
        rows = take(np.append(0, first_nodes(topology)), tile.t) + tile.parents
        return put(levels, rows, _quantile(take(demand, children), weights, service), tile.real)

    batches = tiles(topology, range(tree.stages), Work(8 * tree.dim, passes=10, rounding=finely))
    levels = fold(stock_up, zero.repeat(deciding, 0), batches)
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
    return Plan(value * jnp.where(applies, 1, jnp.nan), orders, stock, shortage, applies)
