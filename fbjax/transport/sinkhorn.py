"""Sinkhorn's algorithm from ott-jax, with a bracket that holds however far it got."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from fbjax.basics.numerics import ratio
from fbjax.kernels import repeat, repeat_while, with_tangent_of
from fbjax.transport.line import cumulative

_ROUNDS = 100
_ITERATIONS = 40


def bracket(upper_cost: Array, lower_cost: Array, a: Array, b: Array, tolerance: float) -> tuple:
    """Return an upper value, a lower value and a feasible plan for one problem.

    The true costs lie between the two given. The upper value is a plan's cost, after rounding to
    the marginals, and the lower one comes from feasible duals. Epsilon starts at the scale of the
    costs and falls until the two are within `tolerance` of each other. Derivatives are Danskin's.
    """
    from ott.geometry.geometry import Geometry

    cost, fixed_a, fixed_b = lax.stop_gradient((upper_cost, a, b))
    eps = jnp.finfo(cost.dtype).eps
    # The sorted coupling is a second candidate. It is optimal between equal laws, where blur
    # could never come within a relative tolerance, and it shows which costs cannot matter.
    in_order = _staircase(fixed_a, fixed_b)
    in_order_cost = (in_order * cost).sum()
    cap = jnp.maximum(1e3 * in_order_cost, 2 * jnp.where(in_order > 0, cost, 0).max())
    scale = jnp.minimum(cost.max(), cap)
    scale = jnp.where(scale > 0, scale, 1)
    true_cost, cost = cost / scale, jnp.minimum(cost / scale, 1)
    # Zero weights would give infinite potentials. Rounding removes the mass that this adds.
    solved_a, solved_b = jnp.maximum(fixed_a, eps**2), jnp.maximum(fixed_b, eps**2)

    def refine(tolerance: float, state: tuple) -> tuple:
        count, epsilon, potentials, *_ = state
        geometry = Geometry(cost, epsilon=epsilon)

        def iterate(_: Array, potentials: tuple[Array, Array]) -> tuple[Array, Array]:
            g = geometry.update_potential(*potentials, jnp.log(solved_b), axis=0)
            return geometry.update_potential(potentials[0], g, jnp.log(solved_a), axis=1), g

        f, g = repeat(iterate, potentials, _ITERATIONS)
        blurred = geometry.transport_from_potentials(f, g)
        plan = _round(blurred, fixed_a, fixed_b)
        u, v = _feasible_duals(cost, f - epsilon * jnp.log(solved_a))
        lower = jnp.maximum((u * fixed_a).sum() + (v * fixed_b).sum(), 0)
        gap = (plan * cost).sum() - lower
        # Lowering epsilon helps only once blur, rather than unconverged mass, makes the gap.
        settled = jnp.abs(plan - blurred).sum() < gap / 2
        colder = jnp.where(settled, jnp.maximum(epsilon / 2.5, 32 * eps), epsilon)
        f = (f - epsilon * jnp.log(solved_a)) + colder * jnp.log(solved_a)
        g = (g - epsilon * jnp.log(solved_b)) + colder * jnp.log(solved_b)
        best = jnp.where((plan * true_cost).sum() < in_order_cost / scale, plan, in_order)
        value = (best * true_cost).sum()
        return count + 1, colder, (f, g), best, u, value - lower <= tolerance * value + 4 * eps

    zero = (jnp.zeros_like(fixed_a), jnp.zeros_like(fixed_b))
    start = (0, jnp.asarray(0.05, cost.dtype), zero, jnp.zeros_like(cost), zero[0], False)

    def solved(state: tuple, tolerance: float) -> tuple[tuple, Array, Array, Array]:
        step = functools.partial(refine, tolerance)
        state = repeat_while(lambda s: (s[0] < _ROUNDS) & ~s[-1], step, state)
        u, v = _feasible_duals(lax.stop_gradient(lower_cost), scale * state[4])
        rounding = 4 * eps * ((jnp.abs(u) * a).sum() + (jnp.abs(v) * b).sum())
        return state, (state[3] * upper_cost).sum(), (u * a).sum() + (v * b).sum(), rounding

    state, primal, dual, rounding = solved(start, tolerance)
    # Duals settle later than the value, so derivatives, and only they, go on to a smaller gap.
    _, fine_primal, fine_dual, _ = solved((0, *state[1:-1], False), tolerance / 100)
    upper = with_tangent_of(primal * (1 + 4 * eps), fine_primal + fine_dual)
    return upper, lax.stop_gradient(jnp.maximum(dual - rounding, 0)), state[3]


def _staircase(a: Array, b: Array) -> Array:
    ends_a, ends_b = cumulative(a), cumulative(b)
    starts_a, starts_b = (jnp.pad(ends[:-1], (1, 0)) for ends in (ends_a, ends_b))
    overlap = jnp.minimum(ends_a[:, None], ends_b) - jnp.maximum(starts_a[:, None], starts_b)
    return jnp.maximum(overlap, 0)


def _feasible_duals(cost: Array, u: Array) -> tuple[Array, Array]:
    v = (cost - u[:, None]).min(0)
    return (cost - v).min(1), v


def _round(plan: Array, a: Array, b: Array) -> Array:
    """Scale down rows and columns that hold too much, and spread what is missing."""
    plan = plan * jnp.minimum(ratio(a, plan.sum(1)), 1)[:, None]
    plan = plan * jnp.minimum(ratio(b, plan.sum(0)), 1)
    short_a, short_b = jnp.maximum(a - plan.sum(1), 0), jnp.maximum(b - plan.sum(0), 0)
    return plan + short_a[:, None] * ratio(short_b, short_b.sum())
