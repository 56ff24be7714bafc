"""Selecting real paths: Heitsch and Römisch's fast forward selection, and then swaps.

Both keep a table of what each move would gain, and update it only for the paths that a move
affects. Beyond the first local optimum, a tabu search takes the best swap even if it is uphill.
"""

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.kernels.driver import report
from fbjax.reduction.costs import PathSet, blocks
from fbjax.reduction.free_points import centres, kmeans_start

MATRIX_PATHS = 8192  # above this, no N × N matrix is held
_CANDIDATES = 512  # the most promising paths, among which the tabu search swaps
_TABU_STEPS = 600
# Where each scenario stands for many paths, a swap is dear and further ones gain next to nothing.
_TABU_WORK = 6 * 10**6  # steps × paths a scenario × candidates
_POLISHING_CANDIDATES = 32


def selected(cloud: PathSet, count: int, rng: np.random.Generator, thorough: bool) -> Indices:
    part, rows = cloud.sample(MATRIX_PATHS, rng)
    if part is not cloud and 4 * count > len(rows):
        return _polished(cloud, kmeans_start(cloud, count, rng))
    costs = np.empty((len(rows), len(rows)), np.float32)
    paths = part.paths / (abs(part.paths).max() or 1)  # float32 must not overflow
    for block in blocks(len(rows), 8 * len(rows)):
        later = slice(block.start, None)
        costs[block, later] = part.cost.between(paths[block], paths[later])
        costs[later, block] = costs[block, later].T
    np.fill_diagonal(costs, 0)
    weights = part.weights.astype(np.float32)
    swaps = _Swaps(costs, weights, _forward(costs, weights, count, cloud.kept), cloud.kept)
    swaps.descend()
    if thorough and count > max(cloud.kept, 1):
        promising = np.argsort(swaps.changes().min(0))[: max(_CANDIDATES, 4 * count)]
        columns = np.union1d(swaps.chosen, promising)
        places = columns.searchsorted(swaps.chosen)
        narrow = _Swaps(costs.take(columns, 1), weights, places, cloud.kept)
        best = columns[narrow.best_of_tabu_search(rng)]
        leaving = np.flatnonzero(~np.isin(swaps.chosen, best))
        for place, candidate in zip(leaving, np.setdiff1d(best, swaps.chosen), strict=True):
            swaps.swap(int(place), int(candidate))
        swaps.descend()
    return swaps.chosen if part is cloud else _polished(cloud, rows[swaps.chosen])


def _forward(costs: Floats, weights: Floats, count: int, kept: int) -> Indices:
    """Add the path that lowers the cost most, one at a time."""
    chosen = list(range(kept)) or [int((weights @ costs).argmin())]
    nearest = costs[:, chosen].min(1)
    gains = np.zeros(len(costs))
    for block in blocks(len(costs), 8 * len(costs)):
        gains += weights[block] @ np.maximum(nearest[block, None] - costs[block], 0)
    while len(chosen) < count:
        report("Selecting", len(chosen), count)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        new = costs[:, chosen[-1]]
        closer = np.flatnonzero(new < nearest)
        for block in blocks(len(closer), 8 * len(costs)):
            rows = closer[block]
            left = costs[rows].clip(new[rows, None], nearest[rows, None])
            gains -= weights[rows] @ (nearest[rows, None] - left)
        nearest = np.minimum(nearest, new)
    return np.array(chosen)


class _Swaps:
    """A table of what each swap of a chosen path would change, for costs (paths, candidates).

    That is what all paths gain from the newcomer, plus what those of the one that leaves then
    still lose (after Schubert and Rousseeuw).
    """

    def __init__(self, costs: Floats, weights: Floats, chosen: Indices, kept: int) -> None:
        self.costs, self.weights, self.chosen, self.kept = costs, weights, chosen.copy(), kept
        # A last column, too dear for any path, is the runner-up where only one is chosen.
        self.to_chosen = np.pad(costs[:, chosen], [(0, 0), (0, 1)], constant_values=costs.max() + 1)
        self.gains, self.losses = np.zeros(costs.shape[1]), np.zeros((len(chosen), costs.shape[1]))
        self.cell = np.zeros(len(costs), np.intp)
        self.first, self.second = np.zeros((2, len(costs)), np.float32)
        self._rank(np.arange(len(costs)))
        self._tally(np.arange(len(costs)), 1)

    @property
    def error(self) -> float:
        return float(self.first.astype(float) @ self.weights)

    def _rank(self, rows: Indices) -> None:
        costs, each = self.to_chosen[rows], np.arange(len(rows))
        self.cell[rows] = cell = costs.argmin(1)
        self.first[rows], costs[each, cell] = costs[each, cell], np.inf
        self.second[rows] = costs.min(1)

    def _tally(self, rows: Indices, sign: int) -> None:
        """Enter these paths into the tables, or take them out."""
        rows = rows[np.argsort(self.cell[rows], kind="stable")]
        for block in blocks(len(rows), 32 * self.costs.shape[1]):
            some = rows[block]
            cell = self.cell[some]
            weights = sign * self.weights[some]
            first = self.first[some, None]
            extra = self.costs[some]
            extra -= first
            closer = np.minimum(extra, 0)
            self.gains += weights @ closer
            extra -= closer
            np.minimum(extra, self.second[some, None] - first, out=extra)
            cells = np.flatnonzero(np.bincount(cell))
            self.losses[cells] += ((cell == cells[:, None]) * weights) @ extra

    def changes(self) -> Floats:
        changes = self.losses + self.gains
        changes[: self.kept], changes[:, self.chosen] = np.inf, np.inf
        return changes

    def swap(self, place: int, candidate: int) -> None:
        new = self.costs[:, candidate]
        rows = np.flatnonzero((self.to_chosen[:, place] <= self.second) | (new < self.second))
        self._tally(rows, -1)
        self.to_chosen[:, place], self.chosen[place] = new, candidate
        self._rank(rows)
        self._tally(rows, 1)

    def descend(self) -> None:
        while True:
            changes, before = self.changes(), self.error
            place, candidate = map(int, np.unravel_index(changes.argmin(), changes.shape))
            if not changes[place, candidate] < -1e-7 * before:
                return
            leaving = int(self.chosen[place])
            self.swap(place, candidate)
            if self.error >= before:  # the gain was only rounding
                return self.swap(place, leaving)

    def best_of_tabu_search(self, rng: np.random.Generator) -> Indices:
        best, least, count = self.chosen.copy(), self.error, len(self.chosen)
        may_enter, may_leave = np.zeros(self.costs.shape[1]), np.zeros(count)
        affordable = min(_TABU_WORK * count // self.costs.size, 2**31 // self.losses.size)
        steps = min(max(_TABU_STEPS, 10 * count), affordable)
        for step in range(steps):
            report("Swapping", step, steps)
            changes = self.changes()
            changes[may_leave > step], changes[:, may_enter > step] = np.inf, np.inf
            ties = np.flatnonzero(changes <= changes.min() + 1e-7 * least)
            place, candidate = map(int, np.unravel_index(rng.choice(ties), changes.shape))
            if changes[place, candidate] == np.inf:
                continue
            may_enter[self.chosen[place]] = step + rng.integers(5, 30)
            may_leave[place] = step + 1 + rng.integers(1, 2 + min(10, count // 4))
            self.swap(place, candidate)
            if self.error < least:
                best, least = self.chosen.copy(), self.error
        return best


def _polished(cloud: PathSet, chosen: Indices) -> Indices:
    """On all paths, replace each chosen one by the best of those near its cell's centre."""
    paths, weights, kept, cost = cloud
    for _ in range(10):
        cell, before = cost.nearest(paths, paths[chosen])[0], chosen.copy()
        off_centre = cost.of(paths - centres(cost, paths, weights, cell, paths[chosen])[cell])
        ends = np.bincount(cell, minlength=len(chosen)).cumsum()
        by_cell = np.split(np.lexsort((off_centre, cell)), ends)
        for place in range(kept, len(chosen)):
            members = by_cell[place]
            tried = np.append(chosen[place], members[:_POLISHING_CANDIDATES])
            if len(members):
                costs = weights[members] @ cost.between(paths[members], paths[tried])
                chosen[place] = tried[costs.argmin()]
        if (chosen == before).all():
            break
    return chosen
