"""Trees straight from weighted observed paths.

Each node holds a set of paths and splits it among its children, so conditional laws come from the
data alone. A child that gets no path is dropped. The shape thus depends on the data, and this
module runs on the host, outside `jit`.
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from numpy.typing import NDArray

from fbjax.processes import seeds
from fbjax.processes.fitting import moments
from fbjax.processes.paths import Paths
from fbjax.quantizers.backward import refine_stage, window_end
from fbjax.quantizers.lloyd import lloyd
from fbjax.quantizers.methods import ForwardBackward, Method, MonteCarlo, Nested, QuasiMonteCarlo
from fbjax.trees.groups import Groups
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, tree_of_stages

Floats = NDArray[np.floating]
Rows = NDArray[np.intp]

FEW_PATHS = 5


def empirical_tree(
    paths: Paths, topology: Topology, key: Array, order: int, method: Method
) -> Tree:
    dtype = jax.dtypes.canonicalize_dtype(paths.values.dtype)
    forward = method.start if isinstance(method, ForwardBackward) else method
    seed = seeds.seed_of(key)
    splitter = _Splitter(paths, forward, order, seed, dtype)
    # Each node is its paths, and its place in the requested topology.
    nodes: list[tuple[Rows, int]] = [(np.arange(len(paths)), 0)]
    values, probs, branching, parents = [], [], [], []
    for t in range(topology.stages):
        groups, features = Groups(topology, t), splitter.features(t)
        starts = groups.starts
        splits = [splitter.split(features, rows, groups.sizes[i], groups.size) for rows, i in nodes]
        parents.append([rows for rows, _ in nodes])
        branching.append([len(children) for children in splits])
        values.append(np.array([value for split in splits for _, value in split], dtype))
        masses = [np.array([paths.weights[rows].sum() for rows, _ in split]) for split in splits]
        probs.append(np.concatenate([mass / mass.sum() for mass in masses]).astype(dtype))
        nodes = [
            (rows, starts[i] + rank)
            for (_, i), split in zip(nodes, splits, strict=True)
            for rank, (rows, _) in enumerate(split)
        ]
    _warn_of_thin_nodes([rows for rows, _ in nodes], paths, topology)
    tree = jax.tree.map(jnp.asarray, tree_of_stages(Topology(branching), values, probs))
    if isinstance(method, ForwardBackward):
        tree = _backward(tree, paths, parents, seeds.derive(seed, 2**30), order, method)
    return dataclasses.replace(
        tree, stage_names=paths.stage_names, variable_names=paths.variable_names
    )


class _Splitter:
    def __init__(self, paths: Paths, method: Any, order: int, seed: Array, dtype: Any) -> None:
        self.paths, self.method, self.order = paths, method, order
        self.seed, self.dtype = seed, dtype
        self.rng = np.random.default_rng(int(seed))
        self.looks_ahead = isinstance(method, Nested) and len(paths) > 1
        if self.looks_ahead:
            mean, self.cov = moments(paths.values, paths.weights, None)
            self.centred = (paths.values - mean).reshape(len(paths), -1)

    def features(self, t: int) -> Floats:
        """What splits paths: their value and, for `nested`, a forecast from their past."""
        now = self.paths.values[:, t : t + 1]
        if not self.looks_ahead:
            return now
        dim, known = now.shape[2], (t + 1) * now.shape[2]
        if known == len(self.cov):
            return np.concatenate([now, np.zeros_like(now)], axis=1)
        past, across = self.cov[:known, :known], self.cov[:known, known:]
        scale = np.sqrt(np.where(np.diag(past) > 0, np.diag(past), 1))[:, None]
        regression = (
            np.linalg.pinv(past / scale / scale.T, hermitian=True) @ (across / scale) / scale
        )
        # The forecast's D leading components stand for it, so that all stages share one solver.
        leading = np.linalg.eigh(across.T @ regression)[1][:, -dim:]
        return np.concatenate([now, (self.centred[:, :known] @ (regression @ leading))[:, None]], 1)

    def split(
        self, features: Floats, rows: Rows, count: int, size: int
    ) -> list[tuple[Rows, Floats]]:
        """Up to `count` children, each with its paths and value."""
        cloud, weights = features[rows], self.paths.weights[rows]
        sampled = isinstance(self.method, MonteCarlo | QuasiMonteCarlo)
        cell = np.zeros(len(rows), int)
        if sampled or (count > 1 and len(rows) > 1):
            points = (
                self._draw(cloud, weights, count)
                if sampled
                else self._fit(cloud, weights, count, size)
            )
            costs = [
                (np.linalg.norm(cloud - point, axis=2) ** self.order).sum(1) for point in points
            ]
            cell = np.argmin(costs, axis=0)
        children = []
        for i in np.unique(cell):
            mine = cell == i
            value = points[i, 0] if sampled else _centre(cloud[mine, 0], weights[mine], self.order)
            children.append((rows[mine], value))
        return sorted(children, key=lambda child: child[1][0])

    def _draw(self, cloud: Floats, weights: Floats, count: int) -> Floats:
        if isinstance(self.method, MonteCarlo):
            size = min(count, len(cloud))
            return cloud[
                self.rng.choice(len(cloud), size, replace=False, p=weights / weights.sum())
            ]
        centred = cloud[:, 0] - cloud[:, 0].mean(0)
        rank = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
        return cloud[rank[_systematic(weights[rank], count, self.rng)]]

    def _fit(self, cloud: Floats, weights: Floats, count: int, size: int) -> Floats:
        # Resampling to one size lets all nodes share one compiled solver.
        size = max(size, 4)
        picks = _systematic(weights, self.method.samples or max(2048, 256 * size), self.rng)
        samples = cloud[self.rng.permutation(picks)].astype(self.dtype)
        live = np.arange(size) < count
        points, _ = lloyd(self.seed, samples, live, self.order, self.method.restarts)
        return np.asarray(points)[:count]


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Rows:
    mass = np.cumsum(weights)
    return np.searchsorted(mass[:-1], (np.arange(count) + rng.random()) / count * mass[-1])


def _centre(values: Floats, weights: Floats, order: int) -> Floats:
    """The weighted mean, or at order 1 the geometric median."""
    centre = values[0] + np.average(values - values[0], axis=0, weights=weights)
    spread = np.abs(values - centre).max()
    for _ in range(200 if order == 1 and spread > 0 else 0):
        distance = np.maximum(np.linalg.norm(values - centre, axis=1), 1e-9 * spread)
        before, centre = centre, np.average(values, axis=0, weights=weights / distance)
        if np.abs(centre - before).max() < 1e-7 * spread:
            break
    return centre


def _warn_of_thin_nodes(leaves: list[Rows], paths: Paths, wanted: Topology) -> None:
    effective = np.array(
        [paths.weights[r].sum() ** 2 / (paths.weights[r] ** 2).sum() for r in leaves]
    )
    faults = []
    if thin := int((effective < FEW_PATHS - 1e-9).sum()):
        faults.append(f"{thin} of the {len(leaves)} scenarios rest on fewer than {FEW_PATHS} paths")
    if len(leaves) < wanted.scenarios:
        faults.append(
            f"only {len(leaves)} of the {wanted.scenarios} scenarios asked for got a path"
        )
    if faults:
        message = " and ".join(faults)
        warnings.warn(
            f"{message[0].upper()}{message[1:]}. Branch less, or fit a model.", stacklevel=4
        )


def _backward(
    tree: Tree,
    paths: Paths,
    parents: list[list[Rows]],
    seed: Array,
    order: int,
    method: ForwardBackward,
) -> Tree:
    for t in reversed(range(tree.stages - 1)):
        last = window_end(tree, t, method)
        if Groups(tree.topology, t, last).size == 1:
            continue  # a lone scenario has no assignment to improve
        rows = np.concatenate(parents[t])
        mass = np.append(0, np.cumsum(paths.weights[rows])).astype(tree.values.dtype)
        edges = np.cumsum([0, *map(len, parents[t])])
        window = paths.values[rows, t : last + 1].astype(tree.values.dtype)
        tree = _step(tree, window, mass, edges, seeds.derive(seed, t), t, order, method)
    return tree


@functools.partial(jax.jit, static_argnames=("t", "order", "method"))
def _step(
    tree: Tree,
    window: Array,
    mass: Array,
    edges: Array,
    seed: Array,
    t: int,
    order: int,
    method: ForwardBackward,
) -> Tree:
    def draw(span: tuple[Array, Array], noise: Array) -> Array:
        start, stop = span
        level = mass[start] + ndtr(noise[:, 0, 0]) * (mass[stop] - mass[start])
        return window[jnp.clip(jnp.searchsorted(mass, level) - 1, start, stop - 1)]

    return refine_stage(tree, t, draw, (edges[:-1], edges[1:]), 1, seed, order, method)
