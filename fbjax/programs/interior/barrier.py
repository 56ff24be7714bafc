"""The barrier iteration: Mehrotra's predictor and corrector.

It follows the points at which all residuals vanish, and each distance s from a bound times its
dual w is the problem's barrier plus μ × the node's lag. μ falls to 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.basics.numerics import ratio
from fbjax.kernels import repeat_while
from fbjax.kernels.precision import product
from fbjax.programs.interior.problem import Point, Problem, Residuals, net, residuals_of, signed
from fbjax.programs.interior.recursion import Factors, factorise, solve
from fbjax.programs.interior.stopping import (
    TOLERANCE,
    Errors,
    errors_of,
    off_the_barrier,
    status_of,
)

_MOST_ITERATIONS = 200
_TO_THE_BOUNDARY = 0.9995
_FIRST_MARGIN = 10.0  # from a bound, in the column's unit
_LEAST_BARRIER = (
    1e-11  # less for a small cost; below it, rounding would spoil nodes that wait for others
)
_LARGEST_LAG = 1e3
_RESTRAINT = 1e-5  # times s × w: a free column has the curvature of bounds 300 units away
_DIVERGED = 1e10  # times a node's first gap


class Result(NamedTuple):
    point: Point
    status: Array


class _State(NamedTuple):
    point: Point
    residuals: Residuals
    errors: Errors
    iterations: Array


def minimise(problem: Problem) -> Result:
    def go_on(state: _State) -> Array:
        hopeful = (state.errors.gap < _DIVERGED * first_gap) & (state.iterations < _MOST_ITERATIONS)
        return hopeful & (state.errors.largest > TOLERANCE)

    def iterate(state: _State) -> _State:
        point = _mehrotra_step(problem, state.point, state.residuals, state.errors)
        residuals = residuals_of(problem, point)
        return _State(point, residuals, errors_of(problem, point, residuals), state.iterations + 1)

    start = _first_point(problem)
    unknown = Errors._make((off_the_barrier(problem, start), 0.0, 0.0, 1.0, 0.0, np.inf))
    first = _State(start, residuals_of(problem, start), unknown, jnp.int32(0))
    first_gap = 1 + unknown.off_the_barrier.max()
    last = repeat_while(go_on, iterate, first)
    return Result(last.point, status_of(problem, last.errors, first_gap))


def _first_point(problem: Problem) -> Point:
    """Near 0, within the bounds, and with each s × w as on the path."""
    room = jnp.where(problem.bounded, problem.room, np.inf)
    lower, upper = -room[:, 0], room[:, 1]
    margin = jnp.minimum((upper - lower) / 2, _FIRST_MARGIN)
    x = jnp.minimum(jnp.maximum(_taken_up(problem), lower + margin), upper - margin)
    s = jnp.where(problem.bounded, problem.room + signed(x), 1)
    dearest = jnp.maximum(abs(problem.cost).max(), abs(problem.state_cost).max())
    products = problem.barrier + (1 + dearest) * _lag(problem)[:, None, None]
    return Point(x, jnp.zeros_like(problem.limits), s, problem.bounded * products / s)


def _taken_up(problem: Problem) -> Array:
    """Each inequality's limit in its slack, since it may be huge; 0 in other columns."""
    wide, dense = problem.split_rows(problem.limits)
    none = jnp.zeros_like(problem.cost[:, : problem.dense_size])
    return problem.is_slack * jnp.hstack([none, product(problem.simple.mT, wide), dense])


def _lag(problem: Problem) -> Array:
    """Rare nodes come to the barrier later. Without that, they block and double the steps."""
    return jnp.minimum(problem.reach**-0.5, _LARGEST_LAG)


def _mehrotra_step(problem: Problem, point: Point, residuals: Residuals, errors: Errors) -> Point:
    barrier = jnp.maximum(problem.barrier, _LEAST_BARRIER * jnp.minimum(errors.size, 1))
    lag, off = _lag(problem), errors.off_the_barrier
    count = jnp.maximum(problem.bounded.sum(), 1)
    mu = (off / lag).sum() / count
    factors = factorise(problem, point, _RESTRAINT * (barrier + mu * lag)[:, None])

    # The predictor aims at the barrier itself. The further it gets, the less the corrector centres.
    to_the_barrier = barrier - point.s * point.w
    predictor = newton_step(problem, point, factors, residuals, to_the_barrier, refined=False)
    predicted = _moved(problem, point, predictor, 1.0)
    left = ratio((off_the_barrier(problem, predicted) / lag).sum() / count, mu)
    now = mu * lag[:, None, None]
    # After a short predictor the second-order term can be huge, and would make the iteration cycle.
    second_order = jnp.clip(
        predictor.s * predictor.w, -3 * now, jnp.minimum(3 * now, point.s * point.w)
    )
    change = to_the_barrier + jnp.minimum(left, 1) ** 3 * now - second_order
    step = newton_step(problem, point, factors, residuals, change)
    return _moved(problem, point, step, _TO_THE_BOUNDARY)


def newton_step(
    problem: Problem,
    point: Point,
    factors: Factors,
    residuals: Residuals,
    change: Array,
    refined: bool = True,
) -> Point:
    """The step that removes the residuals, and changes each s × w by so much, to first order."""
    push = jnp.where(problem.bounded, change / point.s, 0)
    dx, dy = solve(problem, factors, net(push) - residuals.columns, residuals.rows)
    if refined:  # near a vertex, the rounding of dy is magnified in the rows
        missed = residuals.rows - problem.left_sides(problem.of_parents(dx), dx)
        more_x, more_y = solve(problem, factors, jnp.zeros_like(dx), missed)
        dx, dy = dx + more_x, dy + more_y
    ds = jnp.where(problem.bounded, signed(dx), 0)
    return Point(dx, dy, ds, push - point.w / point.s * ds)


def _moved(problem: Problem, point: Point, step: Point, share: float) -> Point:
    """That share of the way until some s or w is 0, but no further than the step."""
    primal = share / jnp.maximum(share, (-step.s / point.s).max())
    dual = share / jnp.maximum(share, ratio(-step.w, point.w).max())
    if problem.curvature is not None:  # then the columns' residuals depend on both
        primal = dual = jnp.minimum(primal, dual)
    return Point(
        point.x + primal * step.x,
        point.y + dual * step.y,
        point.s + primal * step.s,
        point.w + dual * step.w,
    )
