"""The one driver: gather a tile's rows, apply a kernel, and scatter its results.

In a plain call these are compiled functions in a Python loop, on tables that stay on the device.
The kernel does not know the tables' size, so other trees reuse it. Progress shows, and Ctrl-C is
heard between tiles. While JAX traces, the same steps are a scan.

A batch is a pytree of NumPy arrays, which stacks consecutive tiles of one shape.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbjax.basics.checks import is_concrete
from fbjax.basics.numerics import indices
from fbjax.basics.types import Carry, Result
from fbjax.kernels.batching import in_bounded_memory
from fbjax.kernels.compiling import kernel, to_device, tracing
from fbjax.kernels.loops import cond, scan, varying
from fbjax.kernels.sizes import power_of_two, tile_width
from fbjax.kernels.tables import merged_axes, moves_on_the_host, take
from fbjax.kernels.threads import in_threads

# Each record's arguments are the task, the tiles done and the tiles in all.
PROGRESS = logging.getLogger("fbjax.progress")


def report(task: str, done: int, count: int) -> None:
    if task:
        PROGRESS.debug("%s: %d of %d", task, done, count)


def run_tiles(
    gather: Callable[[Carry, Any], Any],
    apply: Callable[[Any], Result],
    scatter: Callable[[Carry, Any, Result], Carry],
    tables: Carry,
    batches: Sequence[Any],
    task: str = "",
    at_once: bool = True,
) -> Carry:
    """Run all tiles, and return the tables. The tiles of one stage `t` may run `at_once`."""
    if tracing():
        return fold(lambda old, tile: scatter(old, tile, apply(gather(old, tile))), tables, batches)

    def gathered(stage: list[Any]) -> Iterator[Any]:
        for tile in stage:
            rows = gather(tables, tile)  # of the latest tables, as `scatter` uses up the old ones
            # With its inputs ready, a callback runs on this thread. On XLA's pool it may deadlock.
            yield rows if at_once else jax.block_until_ready(rows)

    tiles, done = _tiles_of(batches), itertools.count(1)
    report(task, 0, len(tiles))
    for _, group in itertools.groupby(tiles, lambda tile: tile.t):
        stage = list(group)
        results = in_threads(apply, gathered(stage), len(stage) if at_once else 1)
        for result, tile in zip(results, stage, strict=True):
            tables = scatter(tables, tile, result)
            report(task, next(done), len(tiles))
    return tables


def fold(
    step: Callable[[Carry, Any], Carry], carry: Carry, batches: Sequence[Any], task: str = ""
) -> Carry:
    """Apply `step` to every tile in order. Each shape is traced once, however often it comes."""
    if not tracing():
        tiles = _tiles_of(batches)
        for done, tile in enumerate(tiles):
            report(task, done, len(tiles))
            carry = step(carry, tile)
        return carry

    def shape_of(batch: Any) -> tuple[object, ...]:
        return jax.tree.structure(batch), *(x.shape[1:] for x in jax.tree.leaves(batch))

    def step_over(shape: object) -> Callable[[Carry, Array], Carry]:
        alike = [batch for batch in batches if shape_of(batch) == shape]
        table = jax.tree.map(lambda *parts: np.concatenate(parts), *alike)
        return lambda carry, row: varying(step(carry, take(table, row)))

    shapes = list(dict.fromkeys(map(shape_of, batches)))
    if len(shapes) == len(batches):
        for batch in batches:
            carry = scan(lambda carry, tile: (step(carry, tile), None), carry, batch)[0]
        return carry
    kind = np.repeat([shapes.index(shape_of(b)) for b in batches], [_length(b) for b in batches])
    row, steps = np.zeros_like(kind), list(map(step_over, shapes))
    for k in range(len(shapes)):
        row[kind == k] = np.arange((kind == k).sum())
    return scan(lambda old, at: (lax.switch(at[0], steps, old, at[1]), None), carry, (kind, row))[0]


def scan_steps(
    step: Callable[[Carry, Any], tuple[Carry, Result]], carry: Carry, items: Any, task: str = ""
) -> tuple[Carry, Result]:
    """`lax.scan` over steps that drive kernels."""
    if tracing():
        return scan(step, carry, items)

    def results() -> Iterator[Result]:
        nonlocal carry
        for index in range(_length(items)):
            carry, result = step(carry, _row(items, index))
            yield result

    stacked = _stacked(results(), _length(items), task)
    return carry, stacked


def map_rows(function: Callable[[Any], Result], items: Any, task: str = "") -> Result:
    """`lax.map` over a function that drives kernels."""
    if tracing():
        return lax.map(function, items)
    count = _length(items)
    rows = (_row(items, index) for index in range(count))
    return _stacked(in_threads(function, rows, count), count, task)


def map_chunks(
    function: Callable[[Any, int], Result], count: int, elements: int, task: str = ""
) -> Result:
    """Join `function(first, width)` over `count` rows, each of which works on `elements` numbers.

    The last call may be asked for rows beyond the end, which are dropped.
    """
    width = min(tile_width(count, elements), power_of_two(count))
    chunk = in_bounded_memory(lambda first: function(first, width), count * elements)
    if width == count:
        return chunk(np.int32(0))
    chunks = map_rows(chunk, indices(math.ceil(count / width)) * width, task)
    return to_device(jax.tree.map(lambda x: merged_axes(x, 2)[:count], chunks))


def lazy_cond(test: Any, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `step` if `test` holds. A plain call compiles the step only once it is needed."""
    if is_concrete(test):
        return step(carry) if test else carry
    return cond(test, step, lambda same: same, carry)


def _length(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


def _row(items: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x[index] if isinstance(x, np.ndarray) else _of(x, index), items)


_of = kernel()(take)


def _tiles_of(batches: Sequence[Any]) -> list[Any]:
    return [_row(batch, index) for batch in batches for index in range(_length(batch))]


def _stacked(results: Iterator[Result], count: int, task: str) -> Result:
    rows = []
    report(task, 0, count)
    for result in results:
        rows.append(result)
        report(task, len(rows), count)
    stack: Any = np.stack if moves_on_the_host() else jnp.stack
    return jax.tree.map(lambda *parts: stack(parts), *rows)
