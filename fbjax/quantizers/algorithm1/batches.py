"""Batches of samples in their scenarios' cells, whose boundaries move for derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbjax.kernels import scan, with_tangent_of
from fbjax.kernels.devices import device
from fbjax.quantizers.algorithm1.subtree import Subtree
from fbjax.transport.cells import Assignment, fixed_cells, moving_cells

# (index of the first sample, count) -> samples (count, W, D)
Draw = Callable[[Array | int, int], Array]

POOLED_SAMPLES = 256  # fewer do not show how much crosses a boundary
_COUNTED_BATCHES = 64


class Batch(NamedTuple):
    """A batch holds samples in their cells, and follows `seen` earlier samples."""

    samples: Array
    cells: Assignment
    seen: Array
    pool: "Batch | None" = None  # a larger batch, whose sums give the derivative

    @property
    def differentiable(self) -> bool:
        return self.pool is not None or self.cells.flow is not None

    def sum(self, feature: Callable[[Array, Array], Array]) -> Array:
        """Sum `feature(cell, samples)`, which has a row for each sample, over each cell."""
        own = self.cells.sum(lambda cell: feature(cell, self.samples))
        if self.pool is None:
            return own
        share = len(self.samples) / len(self.pool.samples)
        return with_tangent_of(own, share * self.pool.sum(feature))

    def sizes(self) -> Array:
        return self.sum(lambda _, samples: jnp.ones(len(samples), samples.dtype))


def next_batch(
    z: Array, draw: Draw, seen: Array, size: int, order: int, live: Array, differentiable: bool
) -> Batch:
    """Draw the next samples, and give each to its nearest scenario."""
    if not differentiable:
        samples = draw(seen, size)
        return Batch(samples, fixed_cells(z, samples, order, live), seen)
    # The derivative includes the samples that cross between cells.
    samples = draw(seen, max(size, POOLED_SAMPLES))
    pool = Batch(samples, moving_cells(z, samples, order, live), seen)
    if size >= POOLED_SAMPLES:
        return pool
    return Batch(samples[:size], Assignment(pool.cells.best[:size], len(z), z.dtype), seen, pool)


def count_cells(
    subtree: Subtree, draw: Draw, samples: int, order: int, differentiable: bool
) -> Array:
    """Count how many of at least `samples` samples are nearest to each scenario."""
    size = min(samples, device().counted_at_once)
    batches = -(-samples // size)

    def counted(cells: Callable[..., Assignment], first: int, last: int) -> Array:
        def sizes(start: Array) -> Array:
            return cells(subtree.scenarios, draw(start, size), order, subtree.live).sizes()

        batch = sizes if cells is fixed_cells else jax.checkpoint(sizes, prevent_cse=False)
        empty = jnp.zeros_like(subtree.scenarios[:, 0, 0])
        starts = np.arange(first, last, dtype=np.int32) * size
        return scan(lambda counts, start: (counts + batch(start), None), empty, starts)[0]

    if not differentiable:
        return counted(fixed_cells, 0, batches)
    # Reverse mode stores an index for each batch that it follows, so it follows only the first.
    part = counted(moving_cells, 0, min(batches, _COUNTED_BATCHES))
    if batches <= _COUNTED_BATCHES:
        return part
    whole = part + counted(fixed_cells, _COUNTED_BATCHES, batches)
    return with_tangent_of(whole, part * (batches / _COUNTED_BATCHES))
