"""From a tree's features to the scaled problem, and from its optimum to the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, ratio, segment_sum
from fbjax.kernels import scan, take, varying, with_tangent_of
from fbjax.programs.interior.barrier import optimum
from fbjax.programs.interior.layout import Sizes, StageTerms, Tiles
from fbjax.programs.interior.problem import Point, TreeQP, as_rows, net, residuals_of
from fbjax.programs.interior.scales import COST_UNIT, UnitIndex, fit_units
from fbjax.programs.interior.stopping import OPTIMAL, errors_of

_LEAST_WIDTH = 1e-11  # by which bounds that meet are moved apart
_MOST_DISTANCE = 1e3  # units, from its bound, to which smoothing pushes a column
_LARGEST_DUAL = 1e4  # a dual beyond which smoothing breaks its bound
_ROUNDING = 1e-6  # by so much may bounds in float32 cross


class Tables(NamedTuple):
    tiles: Tiles
    terms: StageTerms
    units: UnitIndex
    discount: Any


class NodeResults(NamedTuple):
    """The optimum in the user's units. Its last three arrays have a row for each node."""

    value: Array
    gap: Array
    columns: Array  # (z, u, v, g)
    duals: Array  # the cost's slopes in the right-hand sides
    slopes: Array  # in z


def solve_scaled(
    tables: Tables,
    prob: Array,
    features: Array,
    start: Array,
    smoothing: Array | None,
    sizes: Sizes,
) -> tuple[NodeResults, Array]:
    """The optimum and its status, for nodes' conditional probabilities and features (nodes, F)."""
    tiles, units, terms = tables.tiles, tables.units, tables.terms
    prob, reach = _probabilities(tiles, prob, tables.discount)
    live = reach > 0
    features = jnp.where(live[:, None], take(features, tiles.node).mT, 0)
    numbers = _numbers(terms, tiles, features, sizes)
    start = jnp.pad(start, (0, sizes.state - len(start)))
    typical = (_typical(numbers, live, tiles.stage, len(terms.place)), start, terms.simple)
    # The optimum does not depend on the units. Only the barrier does, through that of the cost.
    if smoothing is None:
        unit, barrier = fit_units(units, sizes, *lax.stop_gradient(typical)), jnp.zeros(())
    else:
        unit = fit_units(units, sizes, *typical)
        barrier = smoothing * (unit / lax.stop_gradient(unit))[COST_UNIT]
    unit = lax.stop_gradient(unit)
    columns, rows, factors = (take(unit, x) for x in (units.columns, units.rows, units.numbers))
    numbers *= take(factors[0] * factors[1] / factors[2], tiles.stage)[..., None]
    blocks = _blocks(numbers, sizes)
    of_simple = columns[:, None, sizes.state + sizes.dense :][..., : sizes.simple]
    bounded = take(terms.bounded, tiles.stage)[..., None] & live[:, None, None]
    problem = TreeQP(
        state_cost=blocks["costs"][:, : sizes.state],
        cost=blocks["costs"][:, sizes.state :],
        hessian=blocks["hessian"] if sizes.quadratic else None,
        coupling=blocks["coupling"],
        simple=take(terms.simple * of_simple / rows[:, : sizes.rows, None], tiles.stage),
        dense_rows=blocks["dense_rows"],
        rhs=blocks["rhs"],
        distances=_with_an_interior(blocks["distances"], bounded),
        bounded=bounded,
        is_slack=take(terms.is_slack, tiles.stage)[..., None],
        start=start / columns[0, : sizes.state],
        parent=tiles.parent,
        prob=prob,
        reach=reach,
        barrier=barrier,
    )
    problem = varying(problem)
    point, status = optimum(problem if smoothing is None else _with_a_centre(problem))

    def by_node(x: Array, unit: Array) -> Array:
        return take(as_rows(x * take(unit, tiles.stage)[..., None]), tiles.place)

    residuals, cost_unit = residuals_of(problem, point), unit[COST_UNIT]
    cost = (reach * problem.node_costs(point.x)).sum()
    if smoothing is None:
        cost = with_tangent_of(cost, _lagrangian(problem, lax.stop_gradient(point)))
    gap = errors_of(problem._replace(barrier=0 * barrier), point, residuals).gap
    results = NodeResults(
        cost_unit * cost + (reach * blocks["offset"].sum(1)).sum(),
        cost_unit * lax.stop_gradient(gap),
        by_node(jnp.hstack([problem.states_before(point.x), point.x]), columns),
        by_node(point.y, cost_unit / rows),
        by_node(residuals.slopes, cost_unit / columns[:, : sizes.state]),
    )
    return jax.tree.map(lambda x: jnp.where(status == OPTIMAL, x, np.nan), results), status


def _probabilities(tiles: Tiles, prob: Array, discount: Array) -> tuple[Array, Array]:
    """The discounted conditional and absolute probabilities. Siblings' are scaled to sum to 1."""
    prob = jnp.where(tiles.real, take(prob, tiles.node), 0).at[0].set(0)
    sums = segment_sum(lax.stop_gradient(prob).ravel(), tiles.parent.ravel(), prob.size)
    prob = discount * ratio(prob, take(sums, tiles.parent), 0 * prob)

    def descend(reach: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, parent, own = tile
        return reach.at[index].add(own * take(reach.ravel(), parent)), None

    by_tile = (indices(len(prob)), tiles.parent, prob)
    reach = scan(descend, jnp.zeros_like(prob).at[0, 0].set(1), by_tile)[0]
    return jnp.where(reach <= 0, 0, prob), reach


def _numbers(terms: StageTerms, tiles: Tiles, features: Array, sizes: Sizes) -> Array:
    """Each node's vector, (tiles, length, nodes), from features (tiles, F, nodes)."""

    def of_tile(stage: Array, features: Array) -> Array:
        place, feature, factor = take((terms.place, terms.feature, terms.factor), stage)
        return segment_sum(factor[:, None] * take(features, feature), place, int(sizes.ends[-1]))

    return jax.vmap(of_tile)(tiles.stage, features)


def _typical(numbers: Array, live: Array, stage: Array, stages: int) -> Array:
    """The mean size of each number over a stage's nodes, with the sign of its mean."""
    parts = (numbers, abs(numbers), 1.0 * live)
    sums, magnitudes, counts = (segment_sum(x.sum(-1), stage, stages) for x in parts)
    return ratio(jnp.where(sums < 0, -magnitudes, magnitudes), counts[:, None])


def _blocks(numbers: Array, sizes: Sizes) -> dict[str, Array]:
    parts = zip(sizes.blocks.items(), jnp.split(numbers, sizes.ends[:-1], axis=1), strict=True)
    return {name: x.reshape(len(x), *shape, x.shape[-1]) for (name, shape), x in parts}


def _with_an_interior(distances: Array, bounded: Array) -> Array:
    """Bounds that meet, or cross by a rounding, are moved slightly apart."""
    width, size = lax.stop_gradient(distances.sum(1)), lax.stop_gradient(abs(distances[:, 0]))
    meet = bounded.all(1) & (width <= _LEAST_WIDTH * size) & (width >= -_ROUNDING * size)
    return distances + (meet * (_LEAST_WIDTH * (1 + size) - width / 2))[:, None]


def _with_a_centre(problem: TreeQP) -> TreeQP:
    """A barrier needs room between the constraints, and would push a costless column off for ever.

    So each bound gives way a little, and a column with only one has a small cost for leaving it.
    """
    pull = problem.barrier / _MOST_DISTANCE * net(1.0 * problem.bounded) * ~problem.is_slack
    distances = problem.distances + problem.barrier / _LARGEST_DUAL
    return problem._replace(cost=problem.cost + pull, distances=distances)


def _lagrangian(problem: TreeQP, point: Point) -> Array:
    """At a fixed point, the Lagrangian has the least cost's derivative (the envelope theorem)."""
    rows = (point.y * residuals_of(problem, point).rows).sum(1)
    bounds = (point.w * problem.distances).sum((1, 2))
    return (problem.reach * (problem.node_costs(point.x) + rows - bounds)).sum()
