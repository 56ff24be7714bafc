"""Sinkhorn's algorithm from ott-jax, with a bracket that holds however far it got."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from fbjax._numerics import ratio
from fbjax.kernels.derivatives import with_tangent_of

_ROUNDS = 100
_ITERATIONS = 40


def bracket(upper_cost: Array, lower_cost: Array, a: Array, b: Array, tolerance: float) -> tuple:
    """An upper value, a lower value and a feasible plan for one problem.

    The true costs lie between the two given. The upper value is a plan's cost, after rounding to
    the marginals, and the lower one comes from feasible duals. Epsilon starts at the scale of the
    costs and falls until the two are within `tolerance` of each other. Derivatives are Danskin's.
    """
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    cost, fixed_a, fixed_b = lax.stop_gradient((upper_cost, a, b))
    eps = jnp.finfo(cost.dtype).eps
    scale = jnp.where(cost.max() > 0, cost.max(), 1)
    cost = cost / scale
    # Zero weights would give infinite potentials. Rounding removes the mass that this adds.
    solved_a, solved_b = jnp.maximum(fixed_a, eps**2), jnp.maximum(fixed_b, eps**2)
    solver = Sinkhorn(
        threshold=0.0,
        inner_iterations=_ITERATIONS,
        max_iterations=_ITERATIONS,
        implicit_diff=None,
        use_danskin=True,
    )

    def refine(tolerance: float, state: tuple) -> tuple:
        count, epsilon, potentials, *_ = state
        problem = LinearProblem(Geometry(cost, epsilon=epsilon), solved_a, solved_b)
        output = solver(problem, init=potentials)
        plan = _round(output.matrix, fixed_a, fixed_b)
        u, v = _feasible_duals(cost, output.f - epsilon * jnp.log(solved_a))
        value = (plan * cost).sum()
        gap = value - (u * fixed_a).sum() - (v * fixed_b).sum()
        # Lowering epsilon helps only once blur, rather than unconverged mass, makes the gap.
        settled = jnp.abs(plan - output.matrix).sum() < gap / 2
        colder = jnp.where(settled, jnp.maximum(epsilon / 2.5, 32 * eps), epsilon)
        f = (output.f - epsilon * jnp.log(solved_a)) + colder * jnp.log(solved_a)
        g = (output.g - epsilon * jnp.log(solved_b)) + colder * jnp.log(solved_b)
        return count + 1, colder, (f, g), plan, u, gap <= tolerance * value + 16 * eps

    zero = (jnp.zeros_like(fixed_a), jnp.zeros_like(fixed_b))
    start = (0, jnp.asarray(0.05, cost.dtype), zero, jnp.zeros_like(cost), zero[0], False)

    def solved(state: tuple, tolerance: float) -> tuple[tuple, Array, Array]:
        step = functools.partial(refine, tolerance)
        state = lax.while_loop(lambda s: (s[0] < _ROUNDS) & ~s[-1], step, state)
        u, v = _feasible_duals(lax.stop_gradient(lower_cost), scale * state[4])
        return state, (state[3] * upper_cost).sum(), (u * a).sum() + (v * b).sum()

    state, primal, dual = solved(start, tolerance)
    # Duals settle later than the value, so derivatives, and only they, go on to a smaller gap.
    _, fine_primal, fine_dual = solved((0, *state[1:-1], False), tolerance / 100)
    rounding = 4 * eps * lax.stop_gradient(upper_cost).max()
    upper = with_tangent_of(primal + rounding, fine_primal + fine_dual)
    return upper, lax.stop_gradient(jnp.maximum(dual - rounding, 0)), state[3]


def _feasible_duals(cost: Array, u: Array) -> tuple[Array, Array]:
    v = (cost - u[:, None]).min(0)
    return (cost - v).min(1), v


def _round(plan: Array, a: Array, b: Array) -> Array:
    """Scale down rows and columns that hold too much, and spread what is missing."""
    plan = plan * jnp.minimum(ratio(a, plan.sum(1)), 1)[:, None]
    plan = plan * jnp.minimum(ratio(b, plan.sum(0)), 1)
    short_a, short_b = jnp.maximum(a - plan.sum(1), 0), jnp.maximum(b - plan.sum(0), 0)
    return plan + short_a[:, None] * ratio(short_b, short_b.sum())
