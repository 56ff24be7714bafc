"""The forward pass on weighted observed paths.

Each node holds a set of paths and splits it among its children, so conditional laws come from the
data alone. A child that gets no path is dropped. The shape thus depends on the data, and this
loop cannot run under `jit`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from fbjax.basics.arguments import warn
from fbjax.basics.types import Floats, Indices
from fbjax.kernels import coarse_size, power_of_two
from fbjax.kernels.driver import report
from fbjax.processes.paths import Paths
from fbjax.quantizers.lloyd.iteration import LloydSettings, quantize_cloud
from fbjax.quantizers.lloyd.on_host import cell_means, cell_medians, nearest_paths
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree, tree_of_stages

# (a node's features (n, stages, D), their weights, a count) -> at most that many points
Chooser = Callable[[Floats, Floats, int], Floats]

FEW_PATHS = 5


class PathPartition(NamedTuple):
    """A tree comes with the rows of the paths in each of its scenarios."""

    tree: Tree
    leaves: list[Indices]


class Child(NamedTuple):
    rows: Indices
    value: Floats
    mass: float


def split_paths(
    paths: Paths,
    topology: Topology,
    order: int,
    choose: Chooser,
    features: Callable[[int], Floats] | None = None,
    keep_points: bool = False,
) -> PathPartition:
    """Send each path to the nearest chosen point, by its value or by `features(t)`.

    A child's value is the centre of its paths, or with `keep_points` the point itself.
    """
    clouds = functools.lru_cache(1)(features or (lambda t: paths.values[:, t : t + 1]))

    def children(t: int, rows: Indices, count: int) -> list[Child]:
        cloud, weights = clouds(t)[rows], paths.weights[rows] / paths.weights[rows].sum()
        if (atoms := atoms_if_few(cloud[:, :1], count)) is not None:
            cloud, points = cloud[:, :1], atoms
        else:
            points = choose(cloud, weights, count) if keep_points or count > 1 else cloud[:1]
        used, cell = np.unique(nearest_paths(cloud, points, order), return_inverse=True)
        values = points[used, 0] if keep_points else cell_means(cloud[:, 0], weights, cell)
        if order == 1 and not keep_points:
            values = cell_medians(cloud[:, 0], weights, cell, values, steps=200, softening=1e-9)
        found = [Child(rows[cell == i], x, weights[cell == i].sum()) for i, x in enumerate(values)]
        return sorted(found, key=lambda child: child.value[0])

    return split_nodes(paths, topology, children)


def split_nodes(
    paths: Paths, topology: Topology, children: Callable[[int, Indices, int], list[Child]]
) -> PathPartition:
    """Grow a tree by `children(t, rows, count)`, which may give fewer than `count`."""
    dtype = jax.dtypes.canonicalize_dtype(paths.values.dtype)

    # Each node is its paths, and the nodes of the requested topology that it stands for: one, or
    # several where an earlier stage could not branch.
    nodes: list[tuple[Indices, range]] = [(np.arange(len(paths)), range(1))]
    values, probs, branching = [], [], []
    postponed: list[int] = []
    for t in range(topology.stages):
        report("Forward pass", t, topology.stages)
        edges = np.append(0, Groups(topology, t).sizes.cumsum())
        places = [range(edges[held.start], edges[held.stop]) for _, held in nodes]
        splits = [children(t, rows, len(p)) for (rows, _), p in zip(nodes, places, strict=True)]
        branching.append([len(split) for split in splits])
        values.append(np.array([child.value for split in splits for child in split], dtype))
        masses = [np.array([child.mass for child in split]) for split in splits]
        probs.append(np.concatenate([mass / mass.sum() for mass in masses]).astype(dtype))
        nodes = [
            (rows, wanted if len(split) == 1 else wanted[rank : rank + 1])
            for wanted, split in zip(places, splits, strict=True)
            for rank, (rows, _, _) in enumerate(split)
        ]
        if any(len(held) > 1 and np.ptp(paths.values[rows], axis=0).any() for rows, held in nodes):
            postponed.append(t + 1)
    leaves = [rows for rows, _ in nodes]
    _warn_of_thin_nodes(leaves, paths, topology)
    if postponed:
        _warn_of_postponed_branching(postponed)
    return PathPartition(tree_of_stages(Topology(branching), values, probs), leaves)


def atoms_if_few(values: Floats, most: int) -> Floats | None:
    """Return the distinct values if there are at most `most`, as they are then the law itself."""
    if len(np.unique(values[: 2 * most], axis=0)) > most:
        return None
    distinct = np.unique(values, axis=0)
    return distinct if len(distinct) <= most else None


def lloyd_chooser(seed: Array, order: int, settings: LloydSettings) -> Chooser:
    """Choose points by the same kernel that quantizes a process's samples."""
    rng = np.random.default_rng(int(seed))

    def choose(cloud: Floats, weights: Floats, count: int) -> Floats:
        size = coarse_size(count)
        samples = settings.samples or power_of_two(max(2048, 256 * size))
        # Centred in the data's own precision, the samples lose nothing to a large mean.
        centre = np.average(cloud, axis=0, weights=weights)
        rows, weights = _coreset(cloud - centre, weights, samples, rng)
        dtype = jax.dtypes.canonicalize_dtype(cloud.dtype)
        picked, live = (cloud[rows] - centre).astype(dtype), np.arange(size) < count
        arrays = (picked, picked.reshape(samples, -1), weights.astype(dtype), live)
        split = quantize_cloud(seed, *arrays, order, settings.restarts)
        return centre + np.asarray(split.values)[:count].reshape(count, *centre.shape)

    return choose


def _coreset(
    centred: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[Indices, Floats]:
    """Return exactly `count` weighted paths, in random order, so that all nodes share one kernel.

    Few paths are repeated. From many, half the draws follow the squared distance from the mean,
    so that no extreme path is lost (a lightweight coreset, after Bachem, Lucic and Krause).
    """
    if len(weights) <= count:
        rows = np.resize(rng.permutation(len(weights)), count)
        return rows, weights[rows] / np.bincount(rows)[rows]
    costs = weights * (centred**2).sum((1, 2))
    chance = weights + (costs / costs.sum() if costs.any() else 0)
    # Ordered by the first coordinate, evenly spaced draws cover its whole range.
    by_value = np.argsort(centred[:, 0, 0], kind="stable")
    rows = rng.permutation(by_value[systematic_sample(chance[by_value], count, rng)])
    corrected = weights[rows] / chance[rows]
    return rows, corrected / corrected.sum()


def systematic_sample(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    mass = np.cumsum(weights)
    return np.searchsorted(mass[:-1], (np.arange(count) + rng.random()) / count * mass[-1])


def _warn_of_postponed_branching(stages: list[int]) -> None:
    last = next(t for t in stages if t + 1 not in stages)
    which = f"Stage {last}" if last == stages[0] else f"Stages {stages[0]} to {last}"
    warn(
        f"{which} cannot tell a node's paths apart, so branching is postponed to stage "
        f"{last + 1}. To choose whole paths for a two-stage model, use reduce_paths."
    )


def _warn_of_thin_nodes(leaves: list[Indices], paths: Paths, wanted: Topology) -> None:
    weights = [paths.weights[rows] for rows in leaves]
    effective = np.array([held.sum() ** 2 / (held**2).sum() for held in weights])
    faults = []
    if thin := int((effective < FEW_PATHS - 1e-9).sum()):
        faults.append(f"{thin} of the {len(leaves)} scenarios rest on fewer than {FEW_PATHS} paths")
    if len(leaves) < wanted.scenarios:
        asked = wanted.scenarios
        faults.append(f"only {len(leaves)} of the {asked} scenarios asked for got a path")
    if faults:
        message = " and ".join(faults)
        warn(f"{message[0].upper()}{message[1:]}. Branch less, or fit a model.")
