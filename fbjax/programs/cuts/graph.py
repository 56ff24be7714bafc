"""The nodes of a lattice and their moves, as the cuts need them."""

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.lattices.lattice import Lattice


class Graph:
    """Stage 0 is the root. On a cycle the last stage leads back, and stands for all its repeats.

    Nodes with equal rows of moves have one cost to go. They form a *group*, which shares its cuts.
    """

    def __init__(self, lattice: Lattice) -> None:
        values, self.moves = lattice.to_arrays()
        self.lattice, self.cycle = lattice, lattice.cycle
        self.values = [np.array(lattice.root, float)[None], *values[: -1 if self.cycle else None]]
        self.probs = self._marginals()
        self.possible = [np.flatnonzero(probs) for probs in self.probs]
        self.possible_values = [x[own] for x, own in zip(self.values, self.possible, strict=True)]
        self.groups: list[Indices] = []  # the group of each node, or -1 if it is impossible
        self.rows: list[Floats] = []  # each group's row of transition probabilities
        for t, possible in enumerate(self.possible):
            moves = self.moves[t][possible] if t < len(self.moves) else np.zeros((len(possible), 1))
            keys = np.hstack([moves.astype(np.float32), moves > 0])
            _, first, group = np.unique(keys, return_index=True, return_inverse=True, axis=0)
            self.groups.append(np.full(len(self.values[t]), -1))
            self.groups[t][possible] = group.ravel()
            self.rows.append(moves[first])

    def __len__(self) -> int:
        return len(self.values)

    def stage(self, t: int) -> int:
        """The stage that stands for the time t."""
        if t < len(self) or not self.cycle:
            return t
        return len(self) - self.cycle + (t - len(self)) % self.cycle

    def after(self, t: int) -> int | None:
        return self.stage(t + 1) if t < len(self.moves) else None

    def _marginals(self) -> list[Floats]:
        """Each node's probability. On a cycle it is a mean over enough rounds to reach them all."""
        rounds = max(map(len, self.values)) * (self.cycle or 0)
        sums, probs = [np.zeros(len(own)) for own in self.values], np.ones(1)
        for t in map(self.stage, range(len(self) + rounds)):
            sums[t] += probs
            if t < len(self.moves):
                reached = (probs > 0) @ (self.moves[t] > 0)
                probs = np.maximum(probs @ self.moves[t], 1e-300 * reached)
        return [own / own.sum() for own in sums]

    def metric(self, t: int) -> Floats:
        """One over each variable's variance at that stage, or 0 for a constant."""
        values, probs = self.possible_values[t], self.probs[t][self.possible[t]]
        variance, varies = probs @ (values - probs @ values) ** 2, np.ptp(values, axis=0) > 0
        return varies / np.where(varies, variance, 1)

    def nearest(self, t: int, seen: Floats) -> Indices:
        """The possible node that is nearest to each of the values (n, D)."""
        gaps = (seen[:, None] - self.possible_values[t]) ** 2 @ self.metric(t)
        return self.possible[t][gaps.argmin(1)]

    def place(self, t: int, node: int) -> str:
        return f"stage {t}, node {node} (with the value {self.values[t][node].round(6)})"
