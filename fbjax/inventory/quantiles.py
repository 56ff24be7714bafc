"""The problem on a tree by conditional quantiles, in time linear in the nodes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import total
from fbjax.inventory.plan import Plan
from fbjax.inventory.problem import Problem, terms_for
from fbjax.trees.groups import Groups
from fbjax.trees.tree import Tree, absolute_probs, stage_probs, stage_values


def _quantile(values: Array, probs: Array, level: Array) -> Array:
    """The lowest value (groups, b, D) of each group at which the mass reaches `level` (D,)."""
    fixed, probs = lax.stop_gradient((values, probs[..., None]))
    if values.shape[1] <= 20:  # comparing all pairs is faster than sorting so few
        mass = total(jnp.where(fixed[:, None] <= fixed[:, :, None], probs[:, None], 0), 2)
    else:
        rank = jnp.argsort(fixed, axis=1)
        values, fixed = (jnp.take_along_axis(x, rank, 1) for x in (values, fixed))
        mass = jnp.cumsum(jnp.take_along_axis(probs, rank, 1), axis=1)
    enough = mass >= level * (1 - 4 * jnp.finfo(mass.dtype).eps) * mass.max(1, keepdims=True)
    choice = jnp.where(enough, fixed, jnp.inf).argmin(1, keepdims=True)
    return jnp.take_along_axis(values, choice, 1)[:, 0]


@jax.jit
def solve_by_quantiles(problem: Problem, tree: Tree) -> Plan:
    """Each node stocks up to a quantile of its children's demand.

    That solves the problem with returns. Where it needs none, it also solves the one without.
    """
    terms = terms_for(problem, tree.stages, tree.dim, tree.values.dtype)
    reach = [jnp.ones(1, tree.values.dtype), *absolute_probs(tree)]
    nothing = jnp.zeros((1, tree.dim), tree.values.dtype)
    orders, stock, shortage = [], [nothing], [nothing]
    value, kept, applies = nothing.sum(), nothing, jnp.bool_(True)
    for t, (demand, probs) in enumerate(zip(stage_values(tree), stage_probs(tree), strict=True)):
        groups = Groups(tree.topology, t)
        level = _quantile(groups.pad(demand), groups.pad_probs(probs), terms.service_level[t])
        orders.append(level - kept)
        rounding = 8 * jnp.finfo(level.dtype).eps * jnp.abs(kept)
        applies &= problem.allow_returns | (orders[-1] >= -rounding).all()
        surplus = groups.spread(level) - demand
        stock.append(jnp.where(surplus > 0, surplus, 0))
        shortage.append(stock[-1] - surplus)
        kept = terms.retention[t] * stock[-1]
        income = terms.selling_price[t] * demand - terms.rapid_price[t] * shortage[-1]
        value += (reach[t + 1] * total(income)).sum() - (reach[t] * total(orders[-1])).sum()
    value += (reach[-1] * total(kept)).sum()
    decisions = map(jnp.concatenate, ([*orders, jnp.zeros_like(kept)], stock, shortage))
    # A factor, unlike a `where`, makes the gradient NaN too, rather than a plausible zero.
    return Plan(value * jnp.where(applies, 1, jnp.nan), *decisions, applies)  # type: ignore[call-arg]
