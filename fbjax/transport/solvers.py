"""The discrete solvers behind one signature, and their plans' derivative in the marginals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from fbjax.basics.numerics import solve_definite, total
from fbjax.kernels import differentiated_as, varying, with_tangent_of
from fbjax.kernels.callbacks import on_host
from fbjax.transport import simplex, sinkhorn

SOLVERS = ("exact", "sinkhorn", "scipy")


def accuracy(dtype: DTypeLike) -> float:
    """The relative error up to which a stage's cost counts as exact."""
    return 1e-4 if dtype == np.float32 else 1e-7


class Solver(NamedTuple):
    name: str
    tolerance: float = 0.0

    @property
    def layers(self) -> int:
        """Sinkhorn carries an upper and a lower value; the others carry one."""
        return 2 if self.name == "sinkhorn" else 1

    @property
    def calls_back(self) -> bool:
        """Two callbacks that run at once can block each other, so such tiles take turns."""
        return self.name == "scipy"

    def __call__(self, costs: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Return values (layers, batch), excess errors (batch,) and plans (m, n, batch).

        An excess error is the part of a value's certified error beyond what `accuracy` allows.
        `costs` is (layers, m, n, batch), and the marginals are (m, batch) and (n, batch).
        """
        _, m, n, batch = costs.shape
        no_excess = jnp.zeros(batch, costs.dtype)
        if min(m, n) == 1:
            plans = a[:, None] * b
        elif self.name == "sinkhorn":
            bracket = functools.partial(sinkhorn.bracket, tolerance=self.tolerance)
            upper, lower, plans = jax.vmap(bracket, -1, -1)(costs[0], costs[1], a, b)
            return jnp.stack([upper, lower]), no_excess, plans
        elif self.name == "scipy":
            value, plans = _on_the_host(costs[0], a, b)
            return value[None], no_excess, plans
        else:
            value, lower, feasible, cells, flows = simplex.solve(costs[0], a, b)
            excess = jnp.where(feasible, (1 - accuracy(value.dtype)) * value - lower, jnp.inf)
            plans = jnp.zeros((m * n, batch), costs.dtype).at[cells, jnp.arange(batch)].add(flows)
            return value[None], jnp.maximum(excess, 0), plans.reshape(m, n, batch)
        return total((plans * costs).reshape(-1, m * n, batch), 1), no_excess, plans


def _on_the_host(cost: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Solve by HiGHS, with the derivative that `simplex.solve` has."""
    from fbjax.transport.highs import optimal_plans

    fixed = [lax.stop_gradient(x).astype(cost.dtype) for x in (cost, a, b)]
    results = [jax.ShapeDtypeStruct(x.shape, cost.dtype) for x in (cost, a)]
    plans, u = on_host(optimal_plans, results, fixed, "A transport plan has no derivative.")
    v = (fixed[0] - u[:, None]).min(0)
    value = (plans * cost).sum((0, 1))
    return with_tangent_of(value, value + (u * a).sum(0) + (v * b).sum(0)), plans


def differentiable_plans(plans: Array, a: Array, b: Array) -> Array:
    """Give plans (m, n, batch) a derivative in their marginals, on their present support."""
    smooth = jax.vmap(_linearised_plan, -1, -1)
    inputs = varying((lax.stop_gradient(plans), a, b))
    return differentiated_as(lambda plans, a, b: plans, smooth)(*inputs)


def _linearised_plan(plan: Array, a: Array, b: Array) -> Array:
    """The change is P_ij (α_i + β_j), where α and β give it the marginals' changes."""
    system = jnp.block([[jnp.diag(plan.sum(1)), plan], [plan.T, jnp.diag(plan.sum(0))]])
    # A constant can move from α to β, and rows of no mass are free.
    damping = jnp.finfo(plan.dtype).eps ** 0.5
    system += jnp.diag(damping * jnp.where(jnp.diag(system) > 0, jnp.diag(system), 1))
    alpha, beta = jnp.split(solve_definite(system, jnp.append(a, b)[:, None]), [len(a)])
    return with_tangent_of(plan, plan * (alpha + beta.T))
