"""The problem on a lattice, where the best policy orders up to a level at each node.

No path is sampled: the value is an exact sum over the nodes' marginal probabilities.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.inventory.problem import Problem, Terms, has_capacity, require_problem, terms_for
from fbjax.kernels import kernel, on_any_mesh, pytree
from fbjax.lattices.lattice import Lattice, checked_lattice, marginals_of, require_lattice
from fbjax.lattices.moments import stage_before


@pytree
class LatticePlan:
    """The best policy on a lattice.

    Attributes:
        levels: (T, N, D). At node i of the stage before index t, order what brings the stock to
            `levels[t, i]`. Today's order is `levels[0, 0]`.
        value: the optimal value.
        applies: whether the policy never has to return stock, or may. If not, the rest is NaN.
    """

    levels: Array
    value: Array
    applies: Array


@on_any_mesh
def solve_lattice(problem: Problem, lattice: Lattice) -> LatticePlan:
    """The best policy for a lattice of demands, in JAX. It works under `jit`, `vmap` and `grad`.

    It needs a problem with no capacity, in which no node would return stock, or may.
    """
    require_problem(problem)
    require_lattice(lattice)
    if has_capacity(problem):
        raise ValueError(
            "With a capacity the stock is part of the state. Use `solve` on a tree, or hand the "
            "lattice to an SDDP solver."
        )
    if is_concrete(lattice):
        checked_lattice(lattice)
    plan = _solve(problem, lattice)
    if is_concrete(plan.applies) and not plan.applies:
        raise ValueError(
            "Levels do not solve this problem: some node holds more stock than it wants, and "
            "orders may not be negative. Use allow_returns=True, or `solve` on a tree."
        )
    return plan


@kernel()
def _solve(problem: Problem, lattice: Lattice) -> LatticePlan:
    terms = terms_for(problem, lattice.stages, lattice.dim, lattice.values.dtype)
    root = np.outer(np.arange(lattice.stages) == 0, np.arange(max(lattice.counts)) == 0)
    reach = stage_before(marginals_of(lattice)) + root

    def stage(inputs: tuple[Terms, Array, Array, Array]) -> tuple[Array, Array, Array]:
        now, demand, moves, weights = inputs
        order = jnp.argsort(demand, axis=0)
        mass = moves[:, order].cumsum(1)  # (N, N, D)
        enough = (mass > 0) & (mass >= now.service_level * mass[:, -1:])
        levels = jnp.take_along_axis(jnp.take_along_axis(demand, order, 0), enough.argmax(1), 0)
        surplus, joint = levels[:, None] - demand, (weights[:, None] * moves)[..., None]
        # What is kept saves as much of the next order, so it counts at the price 1.
        kept = now.retention * jnp.maximum(surplus, 0)
        paid = levels[:, None] + now.rapid_price * jnp.maximum(-surplus, 0) - kept
        earned = (joint * (now.selling_price * demand - paid)).sum()
        return levels, earned, jnp.where(joint > 0, kept, 0).max(0)

    levels, earned, most_kept = lax.map(stage, (terms, lattice.values, lattice.transitions, reach))
    used = (reach > 0)[..., None]
    applies = problem.allow_returns | (~used | (stage_before(most_kept) <= levels)).all()
    one_or_nan = jnp.where(applies, 1, jnp.nan)
    return LatticePlan(jnp.where(used, levels, 0) * one_or_nan, earned.sum() * one_or_nan, applies)
