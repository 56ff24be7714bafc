"""The primal-dual iteration (Mehrotra's predictor and corrector), and the derivative of its result.

It follows the central path, on which the residuals of `problem.py` vanish and

    s w = β + μ ℓ,

where β is the problem's barrier, ℓ is the node's `_path_weight`, and μ falls to 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from fbjax.basics.numerics import ratio
from fbjax.kernels import repeat_while
from fbjax.kernels.precision import product
from fbjax.programs.interior.problem import Point, Residuals, TreeQP, net, residuals_of, signed
from fbjax.programs.interior.recursion import Factors, factorise, solve
from fbjax.programs.interior.stopping import Errors, complementarity_error, errors_of, status_of

_MOST_ITERATIONS = 200
_TO_THE_BOUNDARY = 0.9995
_FIRST_MARGIN = 10.0  # from a bound, in the column's unit
# Below this barrier, rounding would spoil nodes that wait for others. A small cost lowers it.
_LEAST_BARRIER = 1e-11
_LARGEST_PATH_WEIGHT = 1e3
_REGULARISATION = 1e-5  # times s w: a free column has the curvature of bounds 300 units away
# Beside a square, a free column's tiny pivot would drown the curvature in rounding.
_DERIVATIVE_REGULARISATION = 1e-8
_DIVERGED = 1e10  # times a node's first gap


class _State(NamedTuple):
    point: Point
    residuals: Residuals
    errors: Errors
    iterations: Array


@jax.custom_jvp
def optimum(problem: TreeQP) -> tuple[Point, Array]:
    """The point at the problem's barrier, and its status. x, y and w have first derivatives."""
    return _minimise(problem)


@optimum.defjvp
def _optimum_jvp(primals: tuple[TreeQP], tangents: tuple[TreeQP]) -> tuple[tuple, tuple]:
    """One more Newton step, with its matrix held fixed, has the optimum's derivative.

    That is the implicit function theorem, so nothing of the iteration is stored.
    """
    (problem,), (point, status) = primals, _minimise(*primals)
    quadratic = problem.hessian is not None
    factors = factorise(problem, point, _DERIVATIVE_REGULARISATION * quadratic)

    def step(moved: TreeQP) -> Point:
        change = moved.barrier - point.w * moved.distances
        first = newton_step(problem, point, factors, residuals_of(moved, point), change)
        if not quadratic:
            return first
        # One round of iterative refinement takes the regularisation's bias out again.
        moved_point = jax.tree.map(lambda x, dx: x + dx - lax.stop_gradient(dx), point, first)
        left = residuals_of(moved, moved_point)
        second = newton_step(problem, point, factors, left, jnp.zeros_like(change), refined=False)
        return jax.tree.map(jnp.add, first, second)

    return (point, status), (jax.jvp(step, primals, tangents)[1], zero_from_primal(status))


@jax.custom_jvp
def _minimise(problem: TreeQP) -> tuple[Point, Array]:
    def keep_going(state: _State) -> Array:
        bounded = state.errors.gap < _DIVERGED * first_gap
        return bounded & state.errors.too_large & (state.iterations < _MOST_ITERATIONS)

    def iterate(state: _State) -> _State:
        point = _mehrotra_step(problem, state.point, state.residuals, state.errors)
        residuals = residuals_of(problem, point)
        return _State(point, residuals, errors_of(problem, point, residuals), state.iterations + 1)

    start = _first_point(problem)
    unknown = Errors._make((complementarity_error(problem, start), 0.0, 0.0, 1.0, 0.0, np.inf))
    first = _State(start, residuals_of(problem, start), unknown, jnp.int32(0))
    first_gap = 1 + unknown.complementarity.max()
    last = repeat_while(keep_going, iterate, first)
    return last.point, status_of(problem, last.errors, first_gap)


@_minimise.defjvp
def _no_second_derivative(primals: tuple[TreeQP], tangents: tuple[TreeQP]) -> tuple:
    raise ValueError("The solution of a Program has first derivatives only.")


def _first_point(problem: TreeQP) -> Point:
    """Start near 0, within the bounds, and with each s w as on the central path."""
    distances = jnp.where(problem.bounded, problem.distances, np.inf)
    lower, upper = -distances[:, 0], distances[:, 1]
    margin = jnp.minimum((upper - lower) / 2, _FIRST_MARGIN)
    x = jnp.minimum(jnp.maximum(_initial_slacks(problem), lower + margin), upper - margin)
    s = jnp.where(problem.bounded, problem.distances + signed(x), 1)
    largest_cost = jnp.maximum(abs(problem.cost).max(), abs(problem.state_cost).max())
    products = problem.barrier + (1 + largest_cost) * _path_weight(problem)[:, None, None]
    return Point(x, jnp.zeros_like(problem.rhs), s, problem.bounded * products / s)


def _initial_slacks(problem: TreeQP) -> Array:
    """Each slack takes up its row's right-hand side, which may be huge. Other columns are 0."""
    ordinary, dense = problem.split_rows(problem.rhs)
    none = jnp.zeros_like(problem.cost[:, : problem.dense_size])
    return problem.is_slack * jnp.hstack([none, product(problem.simple.mT, ordinary), dense])


def _path_weight(problem: TreeQP) -> Array:
    """ℓ = 1 / √probability. Without it rare nodes block the steps, and double their number."""
    return jnp.minimum(problem.reach**-0.5, _LARGEST_PATH_WEIGHT)


def _mehrotra_step(problem: TreeQP, point: Point, residuals: Residuals, errors: Errors) -> Point:
    barrier = jnp.maximum(problem.barrier, _LEAST_BARRIER * jnp.minimum(errors.size, 1))
    path_weight, off = _path_weight(problem), errors.complementarity
    count = jnp.maximum(problem.bounded.sum(), 1)
    mu = (off / path_weight).sum() / count
    factors = factorise(problem, point, _REGULARISATION * (barrier + mu * path_weight)[:, None])

    # The predictor aims at the barrier itself. The further it gets, the less the corrector centres.
    to_the_barrier = barrier - point.s * point.w
    predictor = newton_step(problem, point, factors, residuals, to_the_barrier, refined=False)
    predicted = _moved(problem, point, predictor, 1.0)
    left = ratio((complementarity_error(problem, predicted) / path_weight).sum() / count, mu)
    now = mu * path_weight[:, None, None]
    # After a short predictor the second-order term can be huge, and would make the iteration cycle.
    highest = jnp.minimum(3 * now, point.s * point.w)
    second_order = jnp.clip(predictor.s * predictor.w, -3 * now, highest)
    centring = jnp.minimum(left, 1) ** 3  # Mehrotra's σ
    change = to_the_barrier + centring * now - second_order
    step = newton_step(problem, point, factors, residuals, change)
    return _moved(problem, point, step, _TO_THE_BOUNDARY)


def newton_step(
    problem: TreeQP,
    point: Point,
    factors: Factors,
    residuals: Residuals,
    change: Array,
    refined: bool = True,
) -> Point:
    """The step that removes the residuals, with w ds + s dw = `change` for each bound.

    Eliminating ds = ±dx and dw = (change − w ds) / s leaves the system of `recursion.py`.
    """
    push = jnp.where(problem.bounded, change / point.s, 0)
    dx, dy = solve(problem, factors, net(push) - residuals.columns, residuals.rows)
    if refined:  # near a vertex, the rounding of dy is magnified in the rows
        missed = residuals.rows - problem.left_sides(problem.of_parents(dx), dx)
        more_x, more_y = solve(problem, factors, jnp.zeros_like(dx), missed)
        dx, dy = dx + more_x, dy + more_y
    ds = jnp.where(problem.bounded, signed(dx), 0)
    return Point(dx, dy, ds, push - point.w / point.s * ds)


def _moved(problem: TreeQP, point: Point, step: Point, share: float) -> Point:
    """Go that share of the way until some s or w is 0, but no further than the step."""
    primal = share / jnp.maximum(share, (-step.s / point.s).max())
    dual = share / jnp.maximum(share, ratio(-step.w, point.w).max())
    if problem.hessian is not None:  # then the columns' residuals depend on both
        primal = dual = jnp.minimum(primal, dual)
    return Point(
        point.x + primal * step.x,
        point.y + dual * step.y,
        point.s + primal * step.s,
        point.w + dual * step.w,
    )
