"""Spending a budget on observed paths, where they spread.

The fitted Gaussian says how many children pay at each stage and price. Here a node sees that price
divided by its own share of the stage's spread, so a calm node buys few and a wild one many.
"""

import numpy as np
from numpy.typing import NDArray

from fbjax.processes.paths import Paths
from fbjax.quantizers.budgets.error_model import ErrorModel, Limit, PricedChoices, lowest_price
from fbjax.quantizers.lloyd.line import quantize_line
from fbjax.trees.topology import Topology

Counts = NDArray[np.int64]


def observed_candidate(model: ErrorModel, limit: Limit, paths: Paths) -> Topology:
    choices = PricedChoices(model, limit)
    spreading = np.flatnonzero(np.ptp(paths.values, axis=0).any(1))
    last = int(spreading[-1]) if len(spreading) else 0

    def buy(log_price: float) -> tuple[list[Counts], np.ndarray, Counts] | None:
        """Child counts; and for the last parents that can branch, their spread and their values."""
        branching: list[Counts] = []
        nodes = [np.arange(len(paths))]
        for t in range(last + 1):
            lines = [_along_spread(paths.values[rows, t], paths.weights[rows]) for rows in nodes]
            by_node = zip(nodes, lines, strict=True)
            spreads = np.array([paths.weights[rows] @ line**2 for rows, line in by_node])
            distinct = np.array([len(np.unique(line)) for line in lines])
            shares = np.maximum(spreads / (spreads.sum() or 1), 1e-300)
            branching.append(np.minimum(choices.at(t, log_price - np.log(shares)), distinct))
            if limit.left(branching, model.stages) < 0:
                return None
            if t < last:
                splits = zip(nodes, lines, branching[-1], strict=True)
                nodes = [part for split in splits for part in _parts(paths, *split)]
        return branching, spreads, distinct

    branching, spreads, distinct = lowest_price(buy, steps=14)
    counts = branching[-1]
    while (counts < distinct).any():
        gains = spreads * (counts**-2.0 - (counts + 1) ** -2.0)
        counts[best := np.where(counts < distinct, gains, -1).argmax()] += 1
        if limit.left(branching, model.stages) < 0:
            counts[best] -= 1
            break
    return Topology([*branching, *[1] * (model.stages - 1 - last)])


def _along_spread(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Centred values along their leading direction, which points as the first variable does."""
    offsets = values - values[0]
    offsets = offsets - np.average(offsets, 0, weights)
    if values.shape[1] == 1:
        return offsets[:, 0]
    direction = np.linalg.eigh(offsets.T * weights @ offsets)[1][:, -1]
    return offsets @ (direction if direction[0] >= 0 else -direction)


def _parts(paths: Paths, rows: np.ndarray, line: np.ndarray, count: int) -> list[np.ndarray]:
    if count == 1:
        return [rows]
    cell = quantize_line(line.astype(float), paths.weights[rows], int(count))[1]
    return [rows[cell == i] for i in range(count)]
