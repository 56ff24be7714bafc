"""When the barrier iteration has its answer, and what it means if it has none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbjax.basics.numerics import total
from fbjax.programs.interior.problem import Point, Residuals, TreeQP

OPTIMAL, INFEASIBLE, UNBOUNDED, UNCONVERGED = range(4)
_TOLERANCE = 1e-7
_UNBOUNDED_FACTOR = 1e4  # times a node's first gap
_CANCELLED = 0.01  # of its terms, for a cost near 0
_ROUNDING = 1e-6  # of the duals, for a cost with no terms


class Errors(NamedTuple):
    complementarity: Array  # for each node
    cost: Array
    dual_cost: Array  # the Lagrangian, less what the columns' residuals may hide
    size: Array  # of the cost, to which the gap is compared
    gap: Array  # how far the expected cost can be from that at the barrier
    largest: Array  # of all relative errors

    @property
    def too_large(self) -> Array:
        return self.largest > _TOLERANCE


def complementarity_error(problem: TreeQP, point: Point) -> Array:
    """Each node's sum of |s w − β|."""
    return total(total(abs(point.s * point.w - problem.bounded * problem.barrier), 1), 1)


def errors_of(problem: TreeQP, point: Point, residuals: Residuals) -> Errors:
    """Each node must be solved in its own right, however little it adds to the gap."""

    def expected(by_node: Array) -> Array:
        return (problem.reach * by_node).sum()

    off, costs = complementarity_error(problem, point), problem.node_costs(point.x)
    charges = total(point.y * residuals.rows, 1)
    cost, uncertainty = expected(costs), expected(off + total(abs(point.x * residuals.columns), 1))
    gap, price = uncertainty + expected(abs(charges)), 1 + abs(point.y).max(1)
    terms, duals = abs(problem.cost * point.x), abs(point.y).clip(max=1)
    if problem.hessian is not None:
        # An offset can make a square's true duals tiny, beside the arbitrary ones of repeated rows.
        duals = jnp.minimum(duals, (abs(problem.cost) + total(point.w, 1)).max(1, keepdims=True))
    size = abs(cost) + expected(_CANCELLED * total(terms, 1) + _ROUNDING * total(duals, 1)) + 1e-15
    relative = (
        abs(residuals.rows) / (1 + abs(problem.rhs)),
        abs(residuals.columns) / (price[:, None] + abs(problem.cost)),
        off / (price + abs(costs)),
        gap / (size + problem.barrier),
    )
    largest = jnp.stack([x.max() for x in relative]).max()
    return Errors(off, cost, cost + expected(charges) - uncertainty, size, gap, largest)


def status_of(problem: TreeQP, errors: Errors, first_gap: Array) -> Array:
    """Classify an iterate. An unbounded cost falls without end, and an infeasible dual rises."""
    status = jnp.where(errors.cost < -_UNBOUNDED_FACTOR * first_gap, UNBOUNDED, UNCONVERGED)
    status = jnp.where(errors.dual_cost > _UNBOUNDED_FACTOR * first_gap, INFEASIBLE, status)
    status = jnp.where(errors.largest <= _TOLERANCE, OPTIMAL, status)
    crossed = problem.bounded.all(1) & (problem.distances.sum(1) < 0)
    return jnp.where(crossed.any(), INFEASIBLE, status).astype(jnp.int32)
