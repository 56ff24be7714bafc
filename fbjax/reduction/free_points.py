"""Lloyd's iteration on whole paths, in NumPy.

Unlike `quantizers.lloyd.iteration`, it has three norms and points that must stay, and it compiles
nothing. For 8 of 365 days it takes 0.05 processor seconds, and that kernel's first call 2.7.
"""

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.kernels.driver import report
from fbjax.quantizers.lloyd.on_host import cell_means, cell_medians
from fbjax.reduction.costs import Cost, PathSet

_TRIAL_PATHS = 10_000
_MOST_STEPS = 300
_TOLERANCE = 1e-6


def free_points(cloud: PathSet, count: int, rng: np.random.Generator, restarts: int) -> Floats:
    """Run from several starts on part of the paths, and finish the best run on all of them."""
    part, _ = cloud.sample(max(_TRIAL_PATHS, 20 * count), rng)
    part = part if np.count_nonzero(part.weights) >= 2 * count else cloud
    trials = []
    for done in range(restarts):
        report("Trying starts" * (restarts > 1), done, restarts)
        trials.append(_lloyd(part, part.paths[kmeans_start(part, count, rng)]))
    best = min(trials, key=part.error)
    return best if part is cloud else _lloyd(cloud, best)


def kmeans_start(cloud: PathSet, count: int, rng: np.random.Generator) -> Indices:
    """Greedy k-means++: each path is the best of a few drawn in proportion to their cost."""
    paths, weights, kept, cost = cloud
    rows = list(range(kept)) or [int(rng.choice(len(paths), p=weights / weights.sum()))]
    gaps = cost.nearest(paths, paths[rows])[1]
    while len(rows) < count and (chance := weights * gaps).any():
        drawn = rng.choice(len(paths), 2 + int(np.log(count)), p=chance / chance.sum())
        left = np.minimum(gaps[:, None], cost.between(paths, paths[drawn]))
        rows.append(int(drawn[(weights @ left).argmin()]))
        gaps = np.minimum(gaps, cost.of(paths - paths[rows[-1]]))
    return np.array(rows)


def _lloyd(cloud: PathSet, points: Floats) -> Floats:
    paths, weights, kept, cost = cloud
    before = np.inf
    for _ in range(_MOST_STEPS):
        cell, costs = cost.nearest(paths, points)
        if (now := float(weights @ costs)) >= before * (1 - _TOLERANCE):
            break
        before, moved = now, centres(cost, paths, weights, cell, points)
        new_costs = cost.of(paths - moved[cell])
        better = np.bincount(cell, weights * (new_costs - costs), len(points)) < 0
        better[:kept] = False
        points = np.where(better[:, None, None], moved, points)
        # A point that has lost all its paths takes the one that costs most.
        empty = kept + np.flatnonzero(np.bincount(cell, weights, len(points))[kept:] == 0)
        if len(empty):
            points[empty] = paths[np.argsort(-weights * costs)[: len(empty)]]
    return points


def centres(cost: Cost, paths: Floats, weights: Floats, cell: Indices, points: Floats) -> Floats:
    """Return each cell's mean, or for other costs take one step toward its centre."""
    if cost.squared:
        return cell_means(paths, weights, cell, points)
    if cost.norm == "max":  # a damped step for the 8-norm, which is smooth
        squares = (paths - points[cell]) ** 2
        floor = 1e-4 * squares.sum(2).mean() + np.finfo(float).tiny
        largest = squares.max((1, 2), keepdims=True) + floor
        factors = ((squares / largest) ** 3 + 1e-3) * largest ** (cost.order / 2 - 1)
        means = cell_means(paths, weights[:, None, None] * factors, cell, points)
        return points + 0.3 * (means - points)
    stages = paths.shape[1] if cost.norm == "stages" else 1  # each has a median of its own
    values, start = (x.reshape(len(x), stages, -1) for x in (paths, points))
    return cell_medians(values, weights, cell, start, steps=1, softening=0.01).reshape(points.shape)
