"""The derivative of an optimal plan in its marginals."""

import jax
import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import constant, solve_definite
from fbjax.kernels import varying, with_tangent_of
from fbjax.kernels.derivatives import differentiated_as


def following_marginals(plans: Array, a: Array, b: Array) -> Array:
    """Plans (m, n, batch) that keep to their cells as the marginals (m, batch), (n, batch) move."""
    smooth = jax.vmap(_following, -1, -1)
    return differentiated_as(lambda plans, a, b: plans, smooth)(*varying((constant(plans), a, b)))


def _following(plan: Array, a: Array, b: Array) -> Array:
    """The change is P_ij (α_i + β_j), where α and β give it the marginals' changes."""
    system = jnp.block([[jnp.diag(plan.sum(1)), plan], [plan.T, jnp.diag(plan.sum(0))]])
    # A constant can move from α to β, and rows of no mass are free.
    damping = jnp.finfo(plan.dtype).eps ** 0.5
    system += jnp.diag(damping * jnp.where(jnp.diag(system) > 0, jnp.diag(system), 1))
    alpha, beta = jnp.split(solve_definite(system, jnp.append(a, b)[:, None]), [len(a)])
    return with_tangent_of(plan, plan * (alpha + beta.T))
