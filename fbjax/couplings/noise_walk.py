"""Walking a process's noise down a tree.

Each node splits the noise space into one cell a child, whose mass is the child's probability. The
cells see only the fresh noise, so the walk couples process and tree without looking ahead. They
are chosen from the leaves to the root: a child's cost for a noise value is that of the whole
future, with later noise walked down the cells already chosen.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbjax._numerics import map_chunks, path_cost, total
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import Extend, Process, continue_paths, whole_paths
from fbjax.processes.noise import sobol_normals
from fbjax.transport.cells import BANDWIDTH, crossing_rate
from fbjax.transport.semidiscrete import (
    Partition,
    differentiable_partition,
    reduced_costs,
    two_best,
)
from fbjax.trees.groups import Groups
from fbjax.trees.tree import Tree, expected_futures, node_paths, stage_probs, stage_values

ROLLOUTS = 8


class Walk(NamedTuple):
    """Paths (n, T, D), their nodes (T, n), and weights (T, n) that are 1 but for derivatives."""

    paths: Array
    nodes: Array
    weights: Array
    mass_error: Array


class _Node(NamedTuple):
    history: Array
    futures: Array  # (children, rollouts, remaining stages, D)
    probs: Array
    cells: Partition


def future_noise(seed: Array, process: Process) -> Array:
    """A few antithetic noise paths with unit variance, which stand for all futures."""
    half = sobol_normals(seed, ROLLOUTS // 2, (process.stages, process._noise_dim), process.dtype)
    half = half / jnp.sqrt((half**2).mean(0))
    return jnp.concatenate([half, -half])


def rollouts(extend: Extend, history: Array, fresh: Array, later: Array) -> Array:
    """The rest of the path after one fresh noise value, under each noise path of `later`."""
    ahead = later[:, len(history) + 1 :]
    ahead = ahead if ahead.size else ahead[:1]
    first = jnp.broadcast_to(fresh, (len(ahead), 1, len(fresh)))
    return continue_paths(extend, history, jnp.concatenate([first, ahead], axis=1))


class _Coupling:
    def __init__(self, process: Process, tree: Tree, seed: Array, order: int) -> None:
        self.process, self.order, self.extend = process, order, process._dynamics()
        later_seed, cell_seed, tie_seed = seeds.split(seed, 3)
        self.later = future_noise(later_seed, process)
        self.groups = [Groups(tree.topology, t) for t in range(tree.stages)]
        count = power_of_two(max(2048, 64 * max(groups.size for groups in self.groups)))
        self.cell_noise = sobol_normals(cell_seed, count, (process._noise_dim,), process.dtype)
        self.nodes: dict[int, _Node] = {}

        values, probs, means = stage_values(tree), stage_probs(tree), expected_futures(tree)
        ties = seeds.uniforms(tie_seed, (tree.stages, ROLLOUTS), process.dtype)
        ahead = jnp.zeros((len(values[-1]), 1, 0, tree.dim), process.dtype)
        for t in reversed(range(tree.stages)):
            own = jnp.broadcast_to(values[t][:, None, None], (*ahead.shape[:2], 1, tree.dim))
            futures = jnp.concatenate([own, ahead], axis=2)
            # Few rollouts give the futures' spread; their mean is known exactly.
            futures = futures - futures.mean(1, keepdims=True) + means[t][:, None]
            groups = self.groups[t]
            padded = groups.pad(futures)
            padded = jnp.broadcast_to(padded, (*padded.shape[:2], ROLLOUTS, *padded.shape[3:]))
            if groups.size == 1:
                ahead = padded[:, 0]
                continue
            known = (node_paths(tree, t - 1), groups.pad(futures), groups.pad_probs(probs[t]))
            elements = count * self._elements(t)
            self.nodes[t] = _Node(*known, map_chunks(self._split, *known, elements=elements))
            if t:
                ahead = self._futures_above(t, padded, ties[t])

    def _elements(self, t: int) -> int:
        remaining = self.process.stages - t
        return (
            self.groups[t].size * remaining * self.process.dim * (ROLLOUTS if remaining > 1 else 1)
        )

    def _costs(self, history: Array, futures: Array, fresh: Array) -> Array:
        paths = rollouts(self.extend, history, fresh, self.later)
        return total(path_cost(futures - paths, self.order)) / len(paths)

    def _split(self, history: Array, futures: Array, probs: Array) -> Partition:
        costs = jax.vmap(self._costs, (None, None, 0), 1)(history, futures, self.cell_noise)
        return differentiable_partition(costs, probs)

    def _choose(self, node: _Node, fresh: Array, tie: Array) -> tuple[Array, Array]:
        """The child for one noise value, and the rate at which its cell gains mass there."""
        costs = self._costs(node.history, node.futures, fresh)
        scores = reduced_costs(costs[:, None], node.cells.potentials, node.probs)[:, 0]
        mass = jnp.cumsum(jnp.exp((scores.min() - scores) / node.cells.temperature))
        child = (mass <= tie * mass[-1]).sum()
        child = jnp.where(child < len(mass), child, scores.argmin())
        best, _, margin = two_best(scores)
        # Right at a boundary the draw may fall on the runner-up, whose margin is the negative.
        margin = jnp.where(child == best, margin, -margin)
        return child, crossing_rate(margin, BANDWIDTH * node.cells.margin)

    def _futures_above(self, t: int, futures: Array, ties: Array) -> Array:
        def follow(node: _Node, futures: Array) -> Array:
            child, _ = jax.vmap(self._choose, (None, 0, 0))(node, self.later[:, t], ties)
            return futures[child, jnp.arange(ROLLOUTS)]

        return map_chunks(follow, self.nodes[t], futures, elements=ROLLOUTS * self._elements(t))

    def descend(self, noise: Array, ties: Array) -> tuple[Array, Array]:
        node, weight = jnp.int32(0), jnp.ones((), noise.dtype)
        nodes, weights = [], []
        for t, groups in enumerate(self.groups):
            if groups.size > 1:
                child, rate = self._choose(_row(self.nodes[t], node), noise[t], ties[t])
                first = node * groups.size if groups.even else jnp.asarray(groups.starts)[node]
                node, weight = (first + child).astype(jnp.int32), weight + rate
            nodes.append(node)
            weights.append(weight)
        return jnp.stack(nodes), jnp.stack(weights)


def _row(arrays: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: x[index], arrays)


def walk(process: Process, tree: Tree, seed: Array, order: int, count: int) -> Walk:
    """Choose the cells, then couple `count` fresh paths with the tree."""
    cell_seed, noise_seed, tie_seed = seeds.split(seed, 3)
    coupling = _Coupling(process, tree, cell_seed, order)
    noise = sobol_normals(noise_seed, count, (process.stages, process._noise_dim), process.dtype)
    ties = seeds.uniforms(tie_seed, (count, process.stages), process.dtype)
    elements = max((coupling._elements(t) for t in coupling.nodes), default=1)
    nodes, weights = map_chunks(coupling.descend, noise, ties, elements=8 * elements)
    errors = [node.cells.mass_error.max() for node in coupling.nodes.values()]
    worst = jnp.max(jnp.array([0, *errors], process.dtype))
    return Walk(whole_paths(process, noise), nodes.T, weights.T, worst)
