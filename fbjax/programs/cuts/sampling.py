"""Following many paths through a lattice at once, with rare moves explored.

The paths at a stage are *particles*: weighted states, of which equal ones are merged.
They are resampled without bias where there are too many. A small lattice is followed whole.

`Lattice.sample` cannot serve here. It draws all stages at once from fixed probabilities, and ours
depend on the states that the policy chooses along the way.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.programs.cuts.problem import LatticeProblem

# The shares of the draws that go by a child's weight, by the root of that, and to all alike.
_SHARES, _POWERS = np.array([0.85, 0.1, 0.05]), np.array([1, 0.5, 0])
ROOM_FOR_THE_RAREST = 8  # paths
_LEAST_DISCOUNT = 0.25  # below it, a walk on a cycle ends by chance and is weighted back


class Particles(NamedTuple):
    groups: Indices
    states: Floats
    weights: Floats  # (n, 2), discounted: under the lattice's moves, and the risk-adjusted ones


def walk(
    problem: LatticeProblem,
    t: int,
    particles: Particles,
    rng: np.random.Generator,
    count: int,
    adjusted_moves: Callable[[int, Particles], Floats],
    next_state: Callable[[int, int, Floats], Floats],
    few: int = 0,
) -> Iterator[tuple[int, Particles]]:
    """Yield at most `count` particles for each stage from t on that has a next one.

    `adjusted_moves` gives their risk-adjusted transition probabilities, and `next_state(t, node,
    before)` a node's state after. Up to `few` children all decide before resampling, as many merge.
    """
    graph, discount = problem.graph, problem.model.discount
    for steps in itertools.count(1):
        if (later := graph.after(t)) is None:
            return
        moves = np.stack([graph.rows[t][particles.groups], adjusted_moves(t, particles)], axis=2)
        yield t, particles
        by_chance = graph.cycle and discount**steps < _LEAST_DISCOUNT and steps > len(graph)
        if graph.after(later) is None or (by_chance and rng.random() > discount):
            return
        factor = 1 if by_chance else discount
        weights = (factor * particles.weights[:, None] * moves).reshape(-1, 2)
        kept = few if np.count_nonzero(weights.any(1)) <= few else count
        rows, weights = resample(weights, kept, rng)
        parents, nodes = np.divmod(rows, moves.shape[1])
        pairs = zip(nodes.tolist(), particles.states[parents], strict=True)
        states = np.array([next_state(later, node, before) for node, before in pairs])
        groups = graph.groups[later][nodes]
        first, which = distinct(states, problem.state_units(later), groups)
        merged = np.zeros((len(first), 2))
        np.add.at(merged, which, weights)
        rows, weights = resample(merged, count, rng)
        t, particles = later, Particles(groups[first[rows]], states[first[rows]], weights)


def resample(weights: Floats, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """Draw at most `count` rows of the weights (n, 2), and reweight them to stand for all."""
    rows = np.flatnonzero(weights.any(1))
    if len(rows) <= count:
        return rows, weights[rows]
    sizes = (weights[rows].sum(1) / weights.max())[:, None] ** _POWERS
    # If there is room, the rarest is sure to go on. Penalties often lie after several rare moves.
    rarest = (np.arange(len(rows)) == sizes[:, 0].argmin()) & (count >= ROOM_FOR_THE_RAREST)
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


def distinct(states: Floats, units: Floats, groups: Indices | int = 0) -> tuple[Indices, Indices]:
    """The first of each set of states that are equal but for rounding, and each state's set."""
    sets: dict[bytes, int] = {}
    keys = np.column_stack([(states / units).round(10) + 0.0, np.broadcast_to(groups, len(states))])
    which = np.array([sets.setdefault(key.tobytes(), len(sets)) for key in keys])
    return np.unique(which, return_index=True)[1], which
