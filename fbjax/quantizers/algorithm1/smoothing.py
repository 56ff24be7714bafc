"""Derivatives of the backward step, in memory that does not grow with its samples.

Values come from the real iteration. Derivatives follow a few smoothed steps along it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.kernels import repeat, scan, with_tangent_of
from fbjax.kernels.devices import device
from fbjax.quantizers.algorithm1.steps import Memory
from fbjax.quantizers.algorithm1.subtree import Subtree
from fbjax.transport.cells import Cells, fixed_cells, moving_cells

SMOOTHED_SAMPLES = 256
SOFTENING = 0.15  # of the cells' radius: where an order-1 gradient turns
_SEGMENTS = 20
_COUNTED_BATCHES = 64

_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


def iterate(
    update: Callable[[Array, Memory, Array], tuple[Array, Memory]],
    smoothed: Callable[[Array, Array, int], Array],
    start: Array,
    first_memory: Callable[[Array], Memory],
    batches: int,
    batch_size: int,
) -> Array:
    """Apply `update` for each batch, and differentiate each run of them as one `smoothed` step."""
    run = -(-batches // _SEGMENTS)
    stand_in = _recomputed(lambda z, seen: smoothed(z, seen, run * batch_size))

    def segment(state: tuple[Array, Memory], first: Array) -> tuple[tuple[Array, Memory], None]:
        def hard(step: Array, state: tuple[Array, Memory]) -> tuple[Array, Memory]:
            new = lax.stop_gradient(update(*state, (first + step) * batch_size))
            if batches % run == 0:
                return new
            # The last run is cut short by a mask, as a GPU's host would wait on a traced length.
            return jax.tree.map(functools.partial(jnp.where, first + step < batches), new, state)

        z, memory = repeat(hard, lax.stop_gradient(state), run)
        return (with_tangent_of(z, stand_in(state[0], first * batch_size)), memory), None

    state = (start, first_memory(lax.stop_gradient(start)))
    return scan(segment, state, jnp.arange(0, batches, run))[0][0]


def count_cells(
    subtree: Subtree,
    draw: Callable[[Array | int, int], Array],
    samples: int,
    order: int,
    derivatives: bool,
) -> Array:
    """How many of at least `samples` samples are nearest to each scenario."""
    size = min(samples, device().counted_at_once)
    batches = -(-samples // size)

    def counted(cells: Callable[..., Cells], first: int, last: int) -> Array:
        def sizes(start: Array) -> Array:
            return cells(subtree.scenarios, draw(start, size), order, subtree.live).sizes()

        batch = sizes if cells is fixed_cells else _recomputed(sizes)
        empty = jnp.zeros_like(subtree.scenarios[:, 0, 0])
        starts = np.arange(first, last, dtype=np.int32) * size
        return scan(lambda counts, start: (counts + batch(start), None), empty, starts)[0]

    if not derivatives:
        return counted(fixed_cells, 0, batches)
    # Reverse mode stores an index for each batch that it follows, so it follows only the first.
    part = counted(moving_cells, 0, min(batches, _COUNTED_BATCHES))
    if batches <= _COUNTED_BATCHES:
        return part
    whole = part + counted(fixed_cells, _COUNTED_BATCHES, batches)
    return with_tangent_of(whole, part * (batches / _COUNTED_BATCHES))
