"""The cost between two whole paths."""

from typing import NamedTuple

import numpy as np

from fbjax.basics.types import Floats, Indices

NORMS = ("stages", "euclidean", "max")
_BLOCK_ELEMENTS = 2**21


class Cost(NamedTuple):
    norm: str
    order: int

    @property
    def squared(self) -> bool:
        """Whether it is the sum of all squared differences."""
        return self.order == 2 and self.norm != "max"

    def of(self, gaps: Floats) -> Floats:
        """Return the costs of differences (n, T, D)."""
        if self.norm == "max":
            return abs(gaps).max((1, 2)) ** self.order
        squares = np.einsum("ntd,ntd->nt", gaps, gaps)
        if self.squared:
            return squares.sum(1)
        return np.sqrt(squares).sum(1) if self.norm == "stages" else np.sqrt(squares.sum(1))

    def between(self, a: Floats, b: Floats) -> Floats:
        """Return all pairs' costs. Centre the paths first, as large values lose precision."""
        x, y = a.reshape(len(a), -1), b.reshape(len(b), -1)
        if self.squared or self.norm == "euclidean":
            squares = x @ (-2 * y.T)
            squares += np.einsum("nk,nk->n", x, x)[:, None]
            squares += np.einsum("nk,nk->n", y, y)
            np.maximum(squares, 0, out=squares)
            return squares if self.squared else np.sqrt(squares, out=squares)
        from scipy.spatial.distance import cdist

        if self.norm == "max":
            return cdist(x, y, "chebyshev") ** self.order
        if a.shape[2] == 1:
            return cdist(x, y, "cityblock")
        return np.asarray(sum(map(cdist, a.swapaxes(0, 1), b.swapaxes(0, 1))))

    def nearest(self, paths: Floats, points: Floats) -> tuple[Indices, Floats]:
        """Return each path's nearest point, and its cost."""
        parts = (paths[block] for block in blocks(len(paths), len(points)))
        cell = np.concatenate([self.between(part, points).argmin(1) for part in parts])
        return cell, self.of(paths - points[cell])


def blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, _BLOCK_ELEMENTS // columns)
    return [slice(first, first + step) for first in range(0, rows, step)]


class PathSet(NamedTuple):
    """Distinct, centred paths to reduce. The first `kept` of them must stay."""

    paths: Floats
    weights: Floats
    kept: int
    cost: Cost

    def error(self, points: Floats) -> float:
        return float(self.weights @ self.cost.nearest(self.paths, points)[1])

    def sample(self, count: int, rng: np.random.Generator) -> tuple["PathSet", Indices]:
        """Return the kept paths and at most `count` others, weighted to stand for all.

        Half of the draws follow the cost from the centre, so that no extreme path is lost.
        """
        if len(self.paths) <= count + self.kept:
            return self, np.arange(len(self.paths))
        costs = self.weights * self.cost.of(self.paths)
        chance = self.weights + costs / (costs.sum() or 1)
        draws = rng.choice(len(chance), count, p=chance / chance.sum())
        drawn, times = np.unique(draws, return_counts=True)
        rows, weights = np.union1d(np.arange(self.kept), drawn), np.zeros(len(chance))
        weights[drawn] = times * self.weights[drawn] / chance[drawn]
        return self._replace(paths=self.paths[rows], weights=weights[rows] / weights.sum()), rows
