"""The backward pass of Algorithm 1: descent on every subtree, from the leaves to the root."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax._numerics import ratio, segment_sum
from fbjax.kernels.batching import each, in_bounded_memory
from fbjax.kernels.derivatives import with_tangent_of
from fbjax.kernels.devices import device
from fbjax.kernels.loops import fill
from fbjax.kernels.nearest import nearest
from fbjax.kernels.sizes import finely, power_of_two
from fbjax.kernels.staging import backend, kernel
from fbjax.kernels.tables import put, take
from fbjax.processes import seeds
from fbjax.processes.dynamics import Belief, Dynamics, Sampler
from fbjax.processes.noise import SobolNoise
from fbjax.quantizers.descent import Draw, descend
from fbjax.quantizers.smoothing import count_cells
from fbjax.quantizers.steps import Step
from fbjax.quantizers.subtree import Subtree, node_sums
from fbjax.trees.groups import Groups
from fbjax.trees.layout import node_mask, parent_widths
from fbjax.trees.tiles import Tile, Work, tiles, window_of
from fbjax.trees.topology import Topology
from fbjax.trees.tree import Tree

MAX_COMPARISONS = 10**11


class Descent(NamedTuple):
    """The settings of `ForwardBackward` that concern the backward pass, and the order."""

    samples: int | None
    window: str
    step: Step
    batch_size: int | None
    order: int
    derivatives: bool = True  # without them, only half as much is traced

    def width(self, topology: Topology) -> int:
        return topology.stages if self.window == "full" else 2

    def window_size(self, topology: Topology, t: int) -> int:
        """The most scenarios in a window that starts at index t."""
        return Groups(topology, t, min(t + self.width(topology), topology.stages) - 1).size

    def samples_for(self, size: int) -> int:
        return self.samples or min(max(20_480, 128 * size), 2**20)

    def check_size(self, topology: Topology) -> None:
        size = max((self.window_size(topology, t) for t in range(topology.stages - 1)), default=1)
        if size * (samples := self.samples_for(size)) > MAX_COMPARISONS:
            raise ValueError(
                f"A window of {size:,} scenarios with {samples:,} samples is above the limit of "
                f'{MAX_COMPARISONS:,} comparisons. Use window="pair", fewer samples or smaller '
                "factors."
            )


class Origins(NamedTuple):
    """Where the subtrees' paths come from."""

    sampler: Sampler
    beliefs: Belief  # of the subtrees' roots
    first_row: Array  # (T,): where each stage's roots begin in `beliefs`

    def of(self, tile: Tile, width: int) -> tuple[Sampler, Belief]:
        beliefs = take(self.beliefs, self.first_row[tile.t] + tile.parents)
        if isinstance(self.sampler, Dynamics):
            return self.sampler.narrowed(beliefs, tile.t, width)
        return self.sampler, beliefs


def backward_pass(
    tree: Tree,
    origins: Origins,
    stages: Sequence[int],
    seed: Array,
    descent: Descent,
    translates: bool = False,
) -> Tree:
    """Move and recount the subtrees that start at each of these indices, the last one first.

    If a stage's subtrees and their laws are `translates` of each other, shared noise moves them
    all alike, and only the first is computed.
    """
    xp, topology, width = backend(), tree.topology, descent.width(tree.topology)

    elements = 2048 * tree.values.size
    refine = in_bounded_memory(functools.partial(backward_step, descent=descent), elements)

    def step(arrays: tuple[Array, Array], tile: Tile) -> tuple[Array, Array]:
        window, inside, nodes = window_of(topology, tile, width)
        values, probs = take(arrays, (window, nodes))
        subtrees = Subtree(values * inside[:, None], nodes - nodes[:, :1], tile.live, inside)
        sampler, beliefs = origins.of(tile, width)
        new = refine(sampler, beliefs, subtrees, probs, tile.t, seed)
        if translates:
            return _copy_to_all(arrays, topology, window, inside, new[0][0] - values[0], new[1][0])
        # Each node is written once, by the first scenario that passes through it.
        first = xp.diff(nodes, axis=1, prepend=-1) > 0
        return put(arrays, (window, nodes), new, first & tile.written[..., None] & inside)

    size = width * tree.dim
    work = Work(48 * size, passes=800, rounding=finely, parent_elements=2048 * size)
    batches = tiles(topology, sorted(stages, reverse=True), work, width, leftmost=translates)
    values, probs = fill(step, (tree.values.copy(), tree.probs.copy()), batches, "Backward pass")
    return dataclasses.replace(tree, values=values, probs=probs)


@kernel("descent")
def backward_step(
    sampler: Sampler,
    beliefs: Belief,
    subtrees: Subtree,
    probs: Array,
    t: Array,
    seed: Array,
    descent: Descent,
) -> tuple[Array, Array]:
    """New values and probabilities for a tile of subtrees, which share one stream of noise."""

    def refine(
        belief: Belief, scenarios: Array, pred: Array, live: Array, probs: Array
    ) -> tuple[Array, Array]:
        subtree = Subtree(scenarios, pred, live, subtrees.stages)
        shift, counts = refine_subtree(sampler, belief, subtree, t, seeds.derive(seed, t), descent)
        counts = _shared_by_equals(subtree, probs, counts)
        reached = node_sums(jnp.broadcast_to(counts[:, None], pred.shape), pred, live)
        # On a discrete law only rounding moves a point, which would part equal scenarios.
        rounding = 64 * jnp.finfo(shift.dtype).eps * jnp.abs(scenarios - scenarios[0]).max(0)
        moved = scenarios + with_tangent_of(jnp.where(abs(shift) > rounding, shift, 0), shift)
        stays = (reached == 0)[..., None] | (sampler.positive & (moved <= 0))
        return jnp.where(stays, scenarios, moved), _recounted(subtree, probs, reached)

    return each(refine, beliefs, *subtrees[:3], probs)


def refine_subtree(
    sampler: Sampler, belief: Belief, subtree: Subtree, t: Array, seed: Array, descent: Descent
) -> tuple[Array, Array]:
    """How far descent moves each scenario, and how many fresh samples it then attracts."""
    size, width, _ = subtree.scenarios.shape
    samples = descent.samples_for(size)
    usual = min(device().largest_batch, power_of_two(-(-samples // device().descent_batches)))
    batch_size = min(samples, descent.batch_size or usual)
    # Working around the subtree's own position keeps small steps above float32's rounding.
    origin = subtree.scenarios[0]

    def stream(seed: Array) -> Draw:
        noise = SobolNoise(seed, 2 * samples + 1024, (width, sampler.noise_dim), origin.dtype)

        def draw(first: Array | int, count: int) -> Array:
            paths = sampler.paths(belief, t, noise.take(first, count)) - origin
            return jnp.where(subtree.stages[:, None], paths, 0) if width > 2 else paths

        return draw

    descending, counting = map(stream, seeds.split(seed))
    start = subtree._replace(scenarios=subtree.scenarios - origin)
    moving = jnp.arange(width) < (1 if descent.window == "stage" else width)
    batches = -(-samples // batch_size)
    order, derivatives = descent.order, descent.derivatives
    moved = descend(
        start, descending, batches, batch_size, order, descent.step, moving, derivatives
    )
    counts = count_cells(start._replace(scenarios=moved), counting, samples, order, derivatives)
    return moved - start.scenarios, counts


def _shared_by_equals(subtree: Subtree, probs: Array, counts: Array) -> Array:
    """Of equal scenarios the first attracts all samples. They share them by their probabilities."""
    first = nearest(subtree.scenarios, subtree.scenarios, 2, subtree.live)
    mass = jnp.where(subtree.stages, lax.stop_gradient(probs), 1).prod(1) * subtree.live
    pooled = segment_sum(jnp.stack([counts, mass], axis=1), first, len(first))[first]
    return pooled[:, 0] * ratio(mass, pooled[:, 1])


def _recounted(subtree: Subtree, probs: Array, reached: Array) -> Array:
    """Siblings share by their counts. One that no sample reached keeps its probability."""
    parent = jnp.pad(subtree.pred[:, :-1], [(0, 0), (1, 0)])
    parts = [jnp.where(reached > 0, probs, 0), jnp.where(reached > 0, 0, probs), reached]
    # Each node counts once, as sums over all its scenarios would drift from 1 in float32.
    first = jnp.diff(subtree.pred, axis=0, prepend=-1) > 0
    sums = node_sums(jnp.stack(parts, axis=-1) * first[..., None], parent, subtree.live)
    shared, kept, count = jnp.unstack(sums, axis=-1)
    return jnp.where(reached > 0, ratio(shared, shared + kept) * ratio(reached, count), probs)


def _copy_to_all(
    arrays: tuple[Array, Array],
    topology: Topology,
    window: Array,
    inside: Array,
    shift: Array,
    probs: Array,
) -> tuple[Array, Array]:
    """Give every subtree of a regular tree the shift (M, W, D) and probabilities of the first."""
    xp = backend()
    roots = take(parent_widths(topology), window[0])
    nodes = (take(np.array(topology.widths), window) // roots)[:, None]  # in a subtree, by stage
    scenario = xp.arange(topology.scenarios) % nodes * (nodes[-1] // nodes)
    place, mask = (scenario, np.arange(len(window))[:, None]), node_mask(topology)[window]
    values = xp.where(mask[..., None], arrays[0][window] + shift[place], 0)
    return put(arrays, window, (values, xp.where(mask, probs[place], 0)), inside)
