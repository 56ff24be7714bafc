"""The backward pass of Algorithm 1: descent on every subtree, from the leaves to the root."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import map_chunks, matmul
from fbjax.kernels.sizes import power_of_two
from fbjax.processes import seeds
from fbjax.processes.base import Extend, Process, continue_paths
from fbjax.processes.covariance import cholesky
from fbjax.processes.gaussian import Gaussian, LogNormal
from fbjax.processes.noise import SobolNoise
from fbjax.quantizers.descent import Draw, Subtree, count_cells, descend
from fbjax.quantizers.methods import ForwardBackward, Stagewise
from fbjax.transport.cells import counted_probs
from fbjax.trees.groups import Groups, at_stage
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree, node_paths, stage_probs, stage_values, with_stages

MAX_COMPARISONS = 10**11


def backward_pass(
    process: Process, tree: Tree, seed: Array, order: int, method: ForwardBackward
) -> Tree:
    regular = all(Groups(tree.topology, t).even for t in range(tree.stages))
    if regular and isinstance(process, Gaussian) and isinstance(method.start, Stagewise):
        return _translated_pass(process, tree, seed, order, method)
    extend = process._dynamics()
    for t in reversed(range(tree.stages - 1)):
        tree = backward_step(process, extend, tree, seeds.derive(seed, t), t, order, method)
    return tree


def backward_step(
    process: Process,
    extend: Extend,
    tree: Tree,
    seed: Array,
    t: int,
    order: int,
    method: ForwardBackward,
) -> Tree:
    """Move and recount all subtrees that start at index `t`, on paths of the process."""
    paths, histories = functools.partial(continue_paths, extend), node_paths(tree, t - 1)
    positive = isinstance(process, LogNormal)
    return refine_stage(
        tree, t, paths, histories, process._noise_dim, seed, order, method, positive
    )


def refine_stage(
    tree: Tree,
    t: int,
    paths: Callable[[Any, Array], Array],
    contexts: Any,
    noise_dim: int,
    seed: Array,
    order: int,
    method: ForwardBackward,
    positive: bool = False,
) -> Tree:
    """The step on `paths(context, noise)`, with a context a subtree and one noise for them all."""
    last = window_end(tree, t, method)
    groups = Groups(tree.topology, t, last)

    def refine(context: Any, subtree: Subtree) -> tuple[Array, Array]:
        return refine_subtree(
            subtree, functools.partial(paths, context), noise_dim, seed, order, method
        )

    scenarios = groups.pad(node_paths(tree, last, t))
    subtrees = Subtree(scenarios, _pred(tree.topology, t, last), groups.live)
    elements = (2048 + 16 * groups.size) * scenarios[0, 0].size
    shift, counts = map_chunks(refine, contexts, subtrees, elements=elements)
    return _settle(tree, t, groups.unpad(shift), groups.unpad(counts), positive)


def _translated_pass(
    process: Gaussian, tree: Tree, seed: Array, order: int, method: ForwardBackward
) -> Tree:
    """The same pass for a regular stage-wise tree of a Gaussian, on one subtree a stage.

    A stage's subtrees and their laws are translates of each other, so with shared noise they all
    move alike. Consecutive windows of equal shape run in one scan, which compiles once.
    """
    topology, dim, factor = tree.topology, process.dim, cholesky(process.cov)
    extend = process._dynamics()
    branching = [Groups(topology, t).size for t in range(tree.stages)]

    def window(t: int) -> tuple[int, ...]:
        return tuple(branching[t : window_end(tree, t, method) + 1])

    for shape, run in itertools.groupby(reversed(range(tree.stages - 1)), window):
        stages, size, width = list(run), math.prod(shape), len(shape)
        if size == 1 and order == 2:
            continue  # a lone scenario already is the mean path
        pred = _pred(Topology(shape), 0, width - 1)[0]

        def step(earlier: Array, inputs: tuple[Array, ...], pred: Array = pred) -> Any:
            scenarios, loading, seed = inputs
            # The step before moved this window's second stage, alike below each first-stage node.
            scenarios = scenarios.at[:, 1].add(jnp.resize(earlier, (len(scenarios), dim)))

            def paths(noise: Array) -> Array:
                return matmul(noise.reshape(len(noise), -1), loading.T).reshape(noise.shape)

            subtree = Subtree(scenarios, pred, jnp.ones(len(scenarios), bool))
            shift, counts = refine_subtree(subtree, paths, dim, seed, order, method)
            reached = counts.reshape(len(earlier), -1).sum(1, keepdims=True) > 0
            first = jnp.where(reached, shift[:: len(shift) // len(earlier), 0], 0)
            return first, (shift, counts)

        zero = jnp.zeros((width, dim), process.dtype)
        inputs = [
            (
                node_paths(tree, t + width - 1, t)[:size]
                - extend(node_paths(tree, t - 1)[0], zero),
                factor[t * dim : (t + width) * dim, t * dim : (t + width) * dim],
                seeds.derive(seed, t),
            )
            for t in stages
        ]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *inputs)
        _, (shifts, counts) = lax.scan(step, jnp.zeros((shape[0], dim), process.dtype), stacked)
        for t, shift, count in zip(stages, shifts, counts, strict=True):
            copies = Groups(topology, t).count
            tree = _settle(tree, t, jnp.tile(shift, (copies, 1, 1)), jnp.tile(count, copies), False)
    return tree


def window_end(tree: Tree, t: int, method: ForwardBackward) -> int:
    return tree.stages - 1 if method.window == "full" else t + 1


def refine_subtree(
    subtree: Subtree,
    paths: Callable[[Array], Array],
    noise_dim: int,
    seed: Array,
    order: int,
    method: ForwardBackward,
) -> tuple[Array, Array]:
    """How far descent moves each scenario, and how many fresh samples it then attracts."""
    size, width, _ = subtree.scenarios.shape
    samples = method.samples or min(max(20_480, 128 * size), 2**20)
    if size * samples > MAX_COMPARISONS:
        raise ValueError(
            f"A window of {size:,} scenarios with {samples:,} samples is above the limit of "
            f'{MAX_COMPARISONS:,} comparisons. Use window="pair", fewer samples or smaller factors.'
        )
    batch_size = min(samples, method.batch_size or min(256, power_of_two(-(-samples // 64))))
    # Working around the subtree's own position keeps small steps above float32's rounding.
    origin = subtree.scenarios[0]

    def draw(seed: Array) -> Draw:
        noise = SobolNoise(seed, 2 * samples + 1024, (width, noise_dim), origin.dtype)
        return lambda first, count: paths(noise.take(first, count)) - origin

    moving, counting = map(draw, seeds.split(seed))
    start = subtree._replace(scenarios=subtree.scenarios - origin)
    moved = descend(start, moving, -(-samples // batch_size), batch_size, order, method)
    counts = count_cells(start._replace(scenarios=moved), counting, samples, order)
    return moved - start.scenarios, counts


def _pred(topology: Topology, first: int, last: int) -> Array:
    """Each window scenario's node at each stage, counted within its subtree: (subtrees, W, M)."""
    groups = Groups(topology, first, last)
    nodes = [
        groups.pad(at_stage(topology, np.arange(topology.widths[s]), s, last))
        for s in range(first, last + 1)
    ]
    pred = np.stack([node - node[:, :1] for node in nodes], axis=1).astype(np.int32)
    return jnp.broadcast_to(pred[:1] if (pred == pred[0]).all() else pred, pred.shape)


def _settle(tree: Tree, first: int, shift: Array, counts: Array, positive: bool) -> Tree:
    """Write the window back. A node that no sample reached keeps its value and probability."""
    values, probs = stage_values(tree), stage_probs(tree)
    for s in reversed(range(first, first + shift.shape[1])):
        siblings = Groups(tree.topology, s)
        moved = values[s] + shift[:, -1]
        keep = (counts == 0)[:, None] | (positive & (moved <= 0))
        values[s] = jnp.where(keep, values[s], moved)
        sizes = jnp.where(siblings.live, siblings.pad(counts), 0)
        probs[s] = siblings.unpad(counted_probs(sizes, siblings.pad_probs(probs[s])))
        shift, counts = siblings.pad(shift)[:, 0, :-1], siblings.sum(counts)
    return with_stages(tree, values, probs)
