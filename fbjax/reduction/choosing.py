"""Choosing a few points for many paths, and giving each path to one."""

import functools
from collections.abc import Callable

import numpy as np

from fbjax.basics.types import Floats, Indices
from fbjax.reduction.costs import Cost, PathSet
from fbjax.reduction.free_points import free_points
from fbjax.reduction.selection import selected

_RESTARTS = 10


def choose_points(
    paths: Floats,
    weights: Floats,
    kept: Indices,
    cost: Cost,
    size: tuple[int | None, float | None],
    seed: int,
    select: bool,
    thorough: bool,
) -> tuple[Floats, Indices]:
    """Return the points, of which the kept paths come first, and which path each is, or -1.

    `size` is their count, or else the distance to reach.
    """
    distinct, pooled = _distinct(paths, weights, kept)
    cloud, (count, tolerance) = PathSet(paths[distinct], pooled, len(kept), cost), size

    @functools.cache
    def solve(count: int, thorough: bool) -> tuple[Floats, Indices]:
        rng, rows = np.random.default_rng(seed), np.arange(min(count, len(distinct)))
        if cloud.kept < count < len(distinct):
            if not select:
                points = free_points(cloud, count, rng, _RESTARTS if thorough else 1)
                return points, np.where(rows < cloud.kept, rows, -1)[: len(points)]
            rows = selected(cloud, count, rng, thorough)
        return cloud.paths[rows], rows

    if count is None:
        allowed = float(tolerance or 0) ** cost.order
        least, most = max(1, len(kept)), len(distinct)
        count = _fewest(lambda n: cloud.error(solve(n, False)[0]) <= allowed, least, most)
        tried = (solve(count, False), solve(count, thorough))
        points, rows = min(tried, key=lambda x: cloud.error(x[0]))
    else:
        points, rows = solve(count, thorough)
    return points, np.where(rows >= 0, distinct[rows], -1)


def assign_paths(
    paths: Floats, points: Floats, rows: Indices, cost: Cost
) -> tuple[Indices, Floats]:
    """Return each path's point and its cost. A chosen path, or a copy, needs no search."""
    first, kind = _unique_paths(paths)
    place, real = np.full(len(first), -1), np.flatnonzero(rows >= 0)
    place[kind[rows[real]]] = real
    cell, costs = place[kind], np.zeros(len(paths))
    cell[rows[real]] = real
    if len(others := np.flatnonzero(cell < 0)):
        cell[others], costs[others] = cost.nearest(paths[others], points)
    return cell, costs


def _unique_paths(paths: Floats) -> tuple[Indices, Indices]:
    """Return the first row of each distinct path, and which of those each row is."""
    flat = np.ascontiguousarray(paths.reshape(len(paths), -1) + 0.0)  # -0 becomes 0
    return np.unique(flat.view(f"V{flat[0].nbytes}").ravel(), True, True)[1:]


def _distinct(paths: Floats, weights: Floats, kept: Indices) -> tuple[Indices, Floats]:
    """Return the kept rows and the other distinct ones of some weight, with their weights."""
    first, kind = _unique_paths(paths)
    first[kind[kept]] = kept
    pooled = np.bincount(first[kind], weights, len(paths))
    rows = np.append(kept, np.setdiff1d(np.flatnonzero(pooled), kept))
    return rows, pooled[rows].astype(float)


def _fewest(is_enough: Callable[[int], bool], least: int, most: int) -> int:
    """Find the least count that is enough, by doubling and bisection. `most` always is."""
    too_few, enough = least - 1, least
    while enough < most and not is_enough(enough):
        too_few, enough = enough, min(2 * enough, most)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough
