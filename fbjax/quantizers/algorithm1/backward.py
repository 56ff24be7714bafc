"""The backward pass of Algorithm 1: descent on every subtree, from the leaves to the root."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.numerics import indices, ratio, segment_sum
from fbjax.kernels import fine_size, kernel, nearest, power_of_two, varying
from fbjax.kernels.batching import in_bounded_memory, node_kernel
from fbjax.kernels.derivatives import differentiated_as, with_tangent_of
from fbjax.kernels.devices import device
from fbjax.processes.dynamics import Belief, Sampler
from fbjax.processes.sampling import seeds
from fbjax.processes.sampling.noise import SobolNoise
from fbjax.quantizers.algorithm1.batches import Draw, count_cells
from fbjax.quantizers.algorithm1.descent import Updates, descend
from fbjax.quantizers.algorithm1.steps import Step
from fbjax.quantizers.algorithm1.subtree import Subtree, node_sums
from fbjax.traversal.nodes import Node, Tables, Visit, for_nodes, of_parents
from fbjax.traversal.tiles import Work
from fbjax.traversal.windows import SubtreeWindows
from fbjax.trees.topology import Groups, Topology
from fbjax.trees.tree import Tree

MAX_COMPARISONS = 10**11


class Descent(NamedTuple):
    """The settings of `ForwardBackward` that concern the backward pass, and the order."""

    samples: int | None
    window: str
    step: Step
    batch_size: int | None
    order: int
    learned: bool = False  # whether the step holds traced numbers

    def width(self, topology: Topology) -> int:
        return topology.stages if self.window == "full" else 2

    def window_size(self, topology: Topology, t: int) -> int:
        """Return the most scenarios in a window that starts at index t."""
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
    """The subtrees draw their paths from this sampler, given their roots' beliefs."""

    sampler: Any  # a process, or observed paths
    beliefs: Belief  # of the subtrees' roots
    first_row: np.ndarray  # (T,): where each stage's roots begin in `beliefs`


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
    topology, width = tree.topology, descent.width(tree.topology)
    one_step = partial(backward_step, seed=seed, descent=descent)
    step = in_bounded_memory(one_step, 2048 * tree.values.size)

    def refine(nodes: Node, beliefs: Belief, windows: tuple, pred: Array, t: Array) -> Tables:
        sampler, beliefs, inside = _window_from(origins.sampler, beliefs, t, width, tree.stages)
        return step(nodes, beliefs, *windows, pred, t=t, sampler=sampler, inside=inside)

    windows, size = SubtreeWindows(topology, width), width * tree.dim
    work = Work(48 * size, passes=800, rounding=fine_size, parent_elements=2048 * size)
    values, probs = for_nodes(
        refine,
        Visit(topology, sorted(stages, reverse=True), work, width, leftmost=translates),
        {"beliefs": origins.beliefs, "tree": _copied((tree.values, tree.probs))},
        reads=[of_parents("beliefs", origins.first_row), windows.rows, windows.pred],
        writes=[windows.first_rows],
        task="Backward pass",
        store=windows.copy_to_all if translates else None,
    )["tree"]
    return dataclasses.replace(tree, values=values, probs=probs)


_copied = kernel()(partial(jax.tree.map, jnp.copy))


@kernel("width", "stages")
def _window_from(sampler: Any, beliefs: Belief, t: Array, width: int, stages: int) -> tuple:
    """Return a sampler for the window, the beliefs in its terms, and which stages exist."""
    return *sampler.window_sampler(beliefs, t, width), t + indices(width) < stages


@node_kernel("descent")
def backward_step(
    node: Node,
    belief: Belief,
    scenarios: Array,
    probs: Array,
    pred: Array,
    *,
    t: Array,
    sampler: Sampler,
    inside: Array,
    seed: Array,
    descent: Descent,
) -> Tables:
    """Move and recount one subtree. The subtrees of a stage share a stream of noise."""
    subtree = Subtree(jnp.where(inside[:, None], scenarios, 0), pred, node.live, inside)
    shift, counts = refine_subtree(sampler, belief, subtree, t, seeds.derive(seed, t), descent)
    counts = _share_among_equals(subtree, probs, counts)
    reached = node_sums(jnp.broadcast_to(counts[:, None], pred.shape), pred, node.live)
    # On a discrete law only rounding moves a point, which would part equal scenarios.
    rounding = 64 * jnp.finfo(shift.dtype).eps * jnp.abs(scenarios - scenarios[0]).max(0)
    moved = scenarios + with_tangent_of(jnp.where(abs(shift) > rounding, shift, 0), shift)
    stays = (reached == 0)[..., None] | (sampler.positive & (moved <= 0))
    return {
        "tree": (jnp.where(stays, scenarios, moved), _probs_from_counts(subtree, probs, reached))
    }


def refine_subtree(
    sampler: Sampler, belief: Belief, subtree: Subtree, t: Array, seed: Array, descent: Descent
) -> tuple[Array, Array]:
    """Return how far descent moves each scenario, and how many fresh samples it then attracts."""
    inputs = varying((sampler, belief, subtree, t, seed))
    if descent.learned:  # the step closes over traced numbers
        return _refined(descent, True, *inputs)
    plain, smooth = partial(_refined, descent, False), partial(_refined, descent, True)
    return differentiated_as(plain, smooth)(*inputs)


def _refined(descent: Descent, differentiable: bool, *inputs: Any) -> tuple[Array, Array]:
    sampler, belief, subtree, t, seed = inputs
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

    descending, counting = map(stream, seeds.pair(seed))
    start = subtree._replace(scenarios=subtree.scenarios - origin)
    moving = jnp.arange(width) < (1 if descent.window == "stage" else width)
    updates = Updates(descending, -(-samples // batch_size), batch_size, descent.order, moving)
    moved = descend(start, updates, descent.step, differentiable)
    end = start._replace(scenarios=moved)
    counts = count_cells(end, counting, samples, descent.order, differentiable)
    return moved - start.scenarios, counts


def _share_among_equals(subtree: Subtree, probs: Array, counts: Array) -> Array:
    """Equal scenarios share their samples by their probabilities, as the first attracts all."""
    first = nearest(subtree.scenarios, subtree.scenarios, 2, subtree.live)
    mass = jnp.where(subtree.stages, lax.stop_gradient(probs), 1).prod(1)
    mass = jnp.where(subtree.live, mass, 0)
    pooled = segment_sum(jnp.stack([counts, mass], axis=1), first, len(first))[first]
    return pooled[:, 0] * ratio(mass, pooled[:, 1])


def _probs_from_counts(subtree: Subtree, probs: Array, reached: Array) -> Array:
    """Siblings share by their counts. One that no sample reached keeps its probability."""
    parent = jnp.pad(subtree.pred[:, :-1], [(0, 0), (1, 0)])
    parts = [jnp.where(reached > 0, probs, 0), jnp.where(reached > 0, 0, probs), reached]
    # Each node counts once, as sums over all its scenarios would drift from 1 in float32.
    first = jnp.diff(subtree.pred, axis=0, prepend=-1) > 0
    sums = node_sums(jnp.where(first[..., None], jnp.stack(parts, -1), 0), parent, subtree.live)
    shared, kept, count = jnp.unstack(sums, axis=-1)
    return jnp.where(reached > 0, ratio(shared, shared + kept) * ratio(reached, count), probs)
