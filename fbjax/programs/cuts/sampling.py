"""Following many paths through a lattice at once, with rare moves explored.

The paths that have reached a stage are a *front*: weighted states, of which equal ones are merged.
Its children are thinned without bias where there are too many. A small lattice is followed whole.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Rows
from fbjax.programs.cuts.problem import LatticeProblem

# The shares of the draws that go by a child's weight, by the root of that, and to all alike.
_SHARES, _POWERS = np.array([0.85, 0.1, 0.05]), np.array([1, 0.5, 0])
_ROOM_FOR_THE_RAREST = 8  # paths
_LEAST_DISCOUNT = 0.25  # below it, a walk on a cycle ends by chance and is weighted back


class Front(NamedTuple):
    groups: Rows
    states: Floats
    weights: Floats  # (n, 2), discounted: under the lattice's moves, and the risk-adjusted ones


class Walker(NamedTuple):
    paths: int  # the most states in a front
    odds: Callable[[int, Front], Floats]  # the risk-adjusted moves from a stage's front
    chosen: Callable[[int, int, Floats], Floats]  # a stage's node's state after, from that before
    few: int = 0  # so few children all decide before they are thinned, as many may merge


def walk(
    problem: LatticeProblem, t: int, front: Front, walker: Walker, rng: np.random.Generator
) -> Iterator[tuple[int, Front]]:
    """The front of each stage from t on that has a next one."""
    graph, discount = problem.graph, problem.model.discount
    for steps in itertools.count(1):
        if (later := graph.after(t)) is None:
            return
        moves = np.stack([graph.rows[t][front.groups], walker.odds(t, front)], axis=2)
        yield t, front
        by_chance = graph.cycle and discount**steps < _LEAST_DISCOUNT and steps > len(graph)
        if graph.after(later) is None or (by_chance and rng.random() > discount):
            return
        weights = ((1 if by_chance else discount) * front.weights[:, None] * moves).reshape(-1, 2)
        few = np.count_nonzero(weights.any(1)) <= walker.few
        rows, weights = thinned(weights, walker.few if few else walker.paths, rng)
        parents, nodes = np.divmod(rows, moves.shape[1])
        pairs = zip(nodes.tolist(), front.states[parents], strict=True)
        states = np.array([walker.chosen(later, node, before) for node, before in pairs])
        front = merged(
            Front(graph.groups[later][nodes], states, weights), problem.state_units(later)
        )
        rows, weights = thinned(front.weights, walker.paths, rng)
        t, front = later, Front(front.groups[rows], front.states[rows], weights)


def thinned(weights: Floats, count: int, rng: np.random.Generator) -> tuple[Rows, Floats]:
    """At most `count` rows of the weights (n, 2), and new weights by which they stand for all."""
    rows = np.flatnonzero(weights.any(1))
    if len(rows) <= count:
        return rows, weights[rows]
    sizes = (weights[rows].sum(1) / weights.max())[:, None] ** _POWERS
    # If there is room, the rarest is sure to go on. Penalties often lie after several rare moves.
    rarest = (np.arange(len(rows)) == sizes[:, 0].argmin()) & (count >= _ROOM_FOR_THE_RAREST)
    chances = _capped((sizes / sizes.sum(0)) @ _SHARES, count, rarest)
    # Evenly spaced draws give each row its chance, and spread over parents and values.
    drawn = np.diff(np.floor(np.append(0, chances.cumsum()) + rng.random())) > 0
    return rows[drawn], weights[rows[drawn]] / chances[drawn, None]


def _capped(shares: Floats, count: int, sure: np.ndarray) -> Floats:
    """Chances of at most 1 that sum to `count`, and are otherwise in proportion to the shares."""
    while True:
        chances = np.where(sure, 1, shares * (count - sure.sum()) / shares[~sure].sum())
        if (chances <= 1).all():
            return chances
        sure = chances >= 1


def distinct(states: Floats, units: Floats, groups: Rows | int = 0) -> tuple[Rows, Rows]:
    """The first of each set of states that are equal but for rounding, and each state's set."""
    sets: dict[bytes, int] = {}
    keys = np.column_stack([(states / units).round(10) + 0.0, np.broadcast_to(groups, len(states))])
    which = np.array([sets.setdefault(key.tobytes(), len(sets)) for key in keys])
    return np.unique(which, return_index=True)[1], which


def merged(front: Front, units: Floats) -> Front:
    first, which = distinct(front.states, units, front.groups)
    weights = np.zeros((len(first), 2))
    np.add.at(weights, which, front.weights)
    return Front(front.groups[first], front.states[first], weights)
