"""`reduce_paths`: a few weighted paths that stand for many."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from fbjax.api.units import Scale, units_for
from fbjax.basics.arguments import check_choice, check_count
from fbjax.basics.checks import Numbers, check_order, checked_key
from fbjax.basics.types import Floats, Rows
from fbjax.distances.result import Distance
from fbjax.processes import seeds
from fbjax.processes.paths import Paths, as_paths, names_of
from fbjax.reduction.costs import NORMS, Cloud, Cost
from fbjax.reduction.free_points import free_points
from fbjax.reduction.selection import selected

_RESTARTS = 10


class ReducedPaths(Paths):
    """The result of `reduce_paths`.

    Attributes:
        distance: the Wasserstein distance from the input, in the norm and at the scale asked for.
        assignment: for each input path, the number of the path here that stands for it.
        rows: for each path here, its number in the input, or -1 if it is a free point.
    """

    distance: Distance
    assignment: Rows
    rows: Rows


def reduce_paths(
    paths: Paths | Numbers,
    count: int | None = None,
    *,
    tolerance: float | None = None,
    select: bool = False,
    order: int = 2,
    norm: str = "stages",
    keep: Sequence[int | str] = (),
    scale: Scale = None,
    key: Array | int | None = None,
) -> ReducedPaths:
    """Reduce paths to a few, each with the weight of those nearest to it. Likelier ones come first.

    This is for two-stage models, which see a whole path at once. For more stages, use `quantize`.

    Args:
        count: how many paths to give.
        tolerance: instead, as few as are found to come within this distance.
        select: choose real paths, and keep their labels. Free points come closer, but are smoother
            than any real path.
        norm: "stages" adds the stages' distances to the power `order`, as trees do. "euclidean"
            and "max" are norms of the whole path.
        keep: paths that must stay, by label or by number from 0. They count toward `count`.
        scale, key: as in `quantize`.

    >>> few = reduce_paths([[0, 1], [0, 1], [0, 2], [0, 9]], 2, select=True, order=1)
    >>> few.rows.tolist(), few.weights.tolist(), float(few.distance)
    ([0, 3], [0.75, 0.25], 0.25)
    """
    paths = as_paths(paths, impossible=True)
    return reduced(paths, count, tolerance, select, Cost(norm, order), keep, scale, key)


def reduced(
    paths: Paths,
    count: int | None,
    tolerance: float | None,
    select: bool,
    cost: Cost,
    keep: Sequence[int | str],
    scale: Scale,
    key: Array | int | None,
    thorough: bool = True,
) -> ReducedPaths:
    check_order(cost.order)
    check_choice("norm", cost.norm, NORMS)
    kept = _kept_rows(paths, keep)
    _check_size(count, tolerance, len(kept))
    units = units_for(scale, paths.values.shape[1:], paths)
    values = np.asarray(units.of_values(paths.values.astype(float)))
    origin = np.median(values, axis=0)
    distinct, weights, copy_of = _distinct(values, paths.weights, kept)
    cloud = Cloud(values[distinct] - origin, weights, len(kept), cost)
    seed = int(seeds.seed_of(checked_key(key)))

    @functools.cache
    def solve(count: int, thorough: bool) -> tuple[Floats, Rows]:
        """The points, and which of the cloud's paths each is, or -1."""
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

    rows = np.where(rows >= 0, distinct[rows], -1)
    place = np.full(len(paths), -1)
    place[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    # A path that is there itself, or has a copy there, needs no search.
    assignment, costs = np.where(place >= 0, place, place[copy_of]), np.zeros(len(paths))
    if len(others := np.flatnonzero(assignment < 0)):
        assignment[others], costs[others] = cost.nearest(values[others] - origin, points)
    mass = np.bincount(assignment, paths.weights, len(points))
    ranking = np.argsort(-mass, kind="stable")
    free = (points + origin) * (1 if units.sizes is None else np.asarray(units.sizes))
    free = free.clip(paths.values.min(0), paths.values.max(0))
    found = np.where(rows[:, None, None] >= 0, paths.values[rows], free).astype(paths.values.dtype)

    rows = rows[ranking]
    names = paths.labels or [f"path {row + 1}" for row in range(len(paths))]
    value: Any = (paths.weights @ costs) ** (1 / cost.order)
    exactness = (0 * value, np.isfinite(value), "Wasserstein distance", "exact", cost.order)
    distance = units.named(Distance(value, value, value, *exactness))
    notes = [f"Reduced {len(paths):,} paths to {len(rows):,}; norm: {cost.norm}; {distance}."]
    if count > len(distinct):
        notes.append(f"There are only {len(distinct):,} distinct paths, so all of them were kept.")
    labels = [names[row] if row >= 0 else f"scenario {i}" for i, row in enumerate(rows, 1)]
    described = {"labels": labels, "notes": notes, **names_of(paths)}
    result = ReducedPaths(found[ranking], mass[ranking], **described)
    result.distance, result.rows = distance, rows
    result.assignment = np.argsort(ranking)[assignment]
    return result


def _check_size(count: int | None, tolerance: float | None, kept: int) -> None:
    if (count is None) == (tolerance is None):
        raise ValueError("Give either a count of paths or a tolerance.")
    if count is not None:
        check_count("count", count)
        if count < kept:
            raise ValueError(f"{kept} paths must stay, so ask for at least that many, not {count}.")
    elif not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < np.inf):
        raise ValueError(f"tolerance is a distance, so a number of at least 0, not {tolerance!r}.")


def _kept_rows(paths: Paths, keep: Sequence[int | str]) -> Rows:
    rows = []
    for name in [keep] if isinstance(keep, str | numbers.Integral) else keep:
        if isinstance(name, str):
            if name not in (paths.labels or ()):
                known_labels = ", ".join((paths.labels or ["none"])[:3])
                raise ValueError(
                    f"No path has the label {name!r}. The first labels are: {known_labels}."
                )
            name = (paths.labels or ()).index(name)
        check_count("The number of a path to keep", name, len(paths) - 1, least=0)
        rows.append(name)
    return np.array(list(dict.fromkeys(rows)), np.intp)


def _distinct(values: Floats, weights: Floats, kept: Rows) -> tuple[Rows, Floats, Rows]:
    """The kept rows and each other distinct one of weight; their weights; each row's original."""
    flat = np.ascontiguousarray(values.reshape(len(values), -1) + 0.0)  # -0 becomes 0
    _, first, kind = np.unique(flat.view(f"V{flat[0].nbytes}").ravel(), True, True)
    first[kind[kept]] = kept
    pooled = np.bincount(first[kind], weights, len(values))
    rows = np.append(kept, np.setdiff1d(np.flatnonzero(pooled), kept))
    return rows, pooled[rows].astype(float), first[kind]


def _fewest(is_enough: Callable[[int], bool], least: int, most: int) -> int:
    """By doubling and then halving. `most` is always enough."""
    too_few, enough = least - 1, least
    while enough < most and not is_enough(enough):
        too_few, enough = enough, min(2 * enough, most)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough
