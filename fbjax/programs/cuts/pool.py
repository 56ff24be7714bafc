"""The cuts of one group of nodes, and which of them are worth keeping."""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats


class Cuts(NamedTuple):
    """intercept + slope · state is at most the cost to go; or for a feasibility cut, at most 0."""

    intercepts: Floats
    slopes: Floats
    states: Floats  # at which each was made
    optimality: np.ndarray  # false for a feasibility cut
    ids: np.ndarray  # increasing, so that a solver can tell which it has

    def cost_to_go(self, states: Floats) -> Floats:
        heights = self.intercepts + states @ self.slopes.T
        return np.where(self.optimality, heights, -np.inf).max(1, initial=-np.inf)

    def extended(
        self, intercepts: Floats, slopes: Floats, states: Floats, optimality: bool
    ) -> "Cuts":
        ids = self.ids.max(initial=-1) + 1 + np.arange(len(intercepts))
        new = (intercepts, slopes, states, np.full(len(intercepts), optimality), ids)
        return Cuts(*map(np.concatenate, zip(self, new, strict=True)))

    def pruned(self) -> "Cuts":
        """Keep the cuts that are highest at the state of some cut (de Matos, Philpott and Finardi).

        The steepest stay too, since they keep a free state from gaining without end.
        """
        kept, costs = ~self.optimality, np.flatnonzero(self.optimality)
        intercepts, slopes = self.intercepts[costs], self.slopes[costs]
        for states in np.array_split(self.states[costs], 1 + len(costs) // 256):
            kept[costs[(intercepts + states @ slopes.T).argmax(1)]] = True
        kept[costs[slopes.argmin(0)]] = kept[costs[slopes.argmax(0)]] = kept[-1] = True
        return Cuts(*(x[kept] for x in self))


def no_cuts(size: int) -> Cuts:
    empty = np.zeros((0, size))
    return Cuts(np.zeros(0), empty, empty, np.zeros(0, bool), np.zeros(0, int))
