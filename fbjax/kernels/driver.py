"""Running an algorithm as a loop over fixed-shape kernels.

The code between the kernels, which gathers a tile and stores its result, is written once and runs
in two ways. On concrete input it is NumPy and a Python loop: only the kernels compile, progress
shows, and Ctrl-C is heard between tiles. Under `jit`, `vmap` or `grad` it is staged into one
program, in which the loop is a `lax.scan`.
"""

import functools
import inspect
import itertools
import logging
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fbjax._checks import is_concrete
from fbjax._numerics import array_module
from fbjax.kernels.threads import in_threads

Result = TypeVar("Result")
Carry = TypeVar("Carry")
Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable[..., Any])

# Each record's arguments are the task, the tiles done and the tiles in all.
PROGRESS = logging.getLogger("fbjax.progress")


def report(task: str, done: int, count: int) -> None:
    if task:
        PROGRESS.debug("%s: %d of %d", task, done, count)


_probe = jax.jit(lambda: 0)


def staging() -> bool:
    """Whether JAX is recording operations for a program, rather than running them."""
    return isinstance(_probe(), jax.core.Tracer)


def backend() -> ModuleType:
    return jnp if staging() else np


def to_host(tree: Result) -> Result:
    """Concrete arrays in NumPy, on which indexing compiles nothing."""

    def convert(leaf: object) -> object:
        numbers = isinstance(leaf, Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if numbers and is_concrete(leaf) else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: Result) -> Result:
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), tree)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile a function of fixed shapes. Its concrete results come back in NumPy."""

    def decorate(function: Any) -> Any:
        compiled = jax.jit(function, static_argnames=static)
        return functools.wraps(function)(lambda *args, **named: to_host(compiled(*args, **named)))

    return decorate


def algorithm(*static: str) -> Callable[[Function], Function]:
    """Run a function in NumPy where its input is concrete, and as one program elsewhere.

    A concrete random key stays in NumPy even under `jit`, so that its noise is not compiled.
    """

    def decorate(function: Any) -> Any:
        compiled, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

        @functools.wraps(function)
        def run(*args: Any, **named: Any) -> Any:
            if staging():
                given = signature.bind(*args, **named).arguments
                return function(**{k: v if k in static else _staged(v) for k, v in given.items()})
            if not is_concrete(args, named):
                return compiled(*args, **named)
            # As in JAX, an overflow gives infinity in silence, and the caller checks the result.
            with np.errstate(all="ignore"):
                return function(*to_host(args), **to_host(named))

        return run

    return decorate


def _staged(tree: Result) -> Result:
    def convert(leaf: Any) -> Array:
        is_seed = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.uint32
        return leaf if is_seed else jnp.asarray(leaf)

    return jax.tree.map(convert, to_host(tree))


def scan(
    step: Callable[[Carry, Item], tuple[Carry, Result]],
    carry: Carry,
    items: Item,
    reverse: bool = False,
    task: str = "",
) -> tuple[Carry, Result]:
    """`lax.scan`, or the same as a Python loop, which reports its progress if it has a `task`."""
    if staging():
        return lax.scan(step, carry, items, reverse=reverse)
    return python_scan(step, carry, items, reverse, task)


def python_scan(
    step: Callable[[Carry, Item], tuple[Carry, Result]],
    carry: Carry,
    items: Item,
    reverse: bool = False,
    task: str = "",
) -> tuple[Carry, Result]:
    results, count = [], _length(items)
    for done, index in enumerate(reversed(range(count)) if reverse else range(count)):
        report(task, done, count)
        carry, result = step(carry, _row(items, index))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results[:: -1 if reverse else 1])


def map_rows(function: Callable[[Item], Result], items: Item, task: str = "") -> Result:
    """`lax.map`, or the same in threads."""
    if staging():
        return lax.map(function, items)
    results, count = [], _length(items)
    report(task, 0, count)
    for result in in_threads(lambda index: function(_row(items, index)), range(count)):
        results.append(result)
        report(task, len(results), count)
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def repeat(step: Callable[[Array, Carry], Carry], carry: Carry, times: int) -> Carry:
    """For searches, which have no derivative. Unlike a scan, it is not taken apart by `grad`."""

    def counted(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return state[0] + 1, step(*state)

    start: Any = np.int32(0)
    return repeat_while(lambda state: state[0] < times, counted, (start, carry))[1]


def repeat_while(
    go_on: Callable[[Carry], ArrayLike], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if staging():
        return lax.while_loop(go_on, step, carry)
    while go_on(carry):
        carry = step(carry)
    return carry


def fold(
    step: Callable[[Carry, Item], Carry],
    carry: Carry,
    batches: Sequence[Item],
    task: str = "",
    wrap: Callable[[Any], Any] = lambda step: step,
) -> Carry:
    """Apply `step` to every tile in order. A batch stacks consecutive tiles of one shape.

    In a staged program each shape is compiled once, however often it comes back. `wrap` may
    transform the step there.
    """
    if not staging():
        tiles = [(batch, index) for batch in batches for index in range(_length(batch))]
        for done, (batch, index) in enumerate(tiles):
            report(task, done, len(tiles))
            carry = step(carry, _row(batch, index))
        return carry

    def shape_of(batch: Item) -> tuple[object, ...]:
        return jax.tree.structure(batch), *(x.shape[1:] for x in jax.tree.leaves(batch))

    def step_over(alike: list[Item]) -> Callable[[Carry, Array], Carry]:
        table = jax.tree.map(lambda *parts: np.concatenate(parts), *alike)
        return wrap(lambda carry, row: step(carry, take(table, row)))

    shapes = list(dict.fromkeys(map(shape_of, batches)))
    steps = [step_over([b for b in batches if shape_of(b) == shape]) for shape in shapes]
    if len(shapes) == len(batches):
        for run, batch in zip(steps, batches, strict=True):
            carry = lax.fori_loop(0, _length(batch), lambda i, c, run=run: run(c, i), carry)
        return carry
    kind = np.repeat([shapes.index(shape_of(b)) for b in batches], [_length(b) for b in batches])
    row = np.zeros_like(kind)
    for k in range(len(shapes)):
        row[kind == k] = np.arange((kind == k).sum())

    def switch(carry: Carry, place: tuple[Array, Array]) -> tuple[Carry, None]:
        return lax.switch(place[0], steps, carry, place[1]), None

    return lax.scan(switch, carry, (kind, row))[0]


def fill(
    step: Callable[[Carry, Item], Carry],
    tables: Carry,
    batches: Sequence[Item],
    task: str = "",
    wrap: Callable[[Any], Any] = lambda step: step,
) -> Carry:
    """`fold`, for steps that only `put` rows of their own. A stage's tiles may then run at once."""
    if staging():
        return fold(step, tables, batches, wrap=wrap)
    tiles: list[Any] = [_row(batch, index) for batch in batches for index in range(_length(batch))]
    done = 0
    report(task, done, len(tiles))
    for _, stage in itertools.groupby(tiles, lambda tile: tile.t):
        for _ in in_threads(lambda tile: step(tables, tile), list(stage)):
            done += 1
            report(task, done, len(tiles))
    return tables


def _length(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


def _row(items: Item, index: ArrayLike) -> Item:
    return jax.tree.map(lambda x: x[index], items)


def take(tables: Result, rows: Any) -> Result:
    """Rows of each array in a pytree. They must be in range, as nothing is compiled to check."""

    def read(table: Any) -> Array:
        if array_module(table, *jax.tree.leaves(rows)) is np:
            return table[rows]
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return jnp.asarray(table).at[rows].get(**unchecked)

    return jax.tree.map(read, tables)


def put(
    tables: Result, rows: Any, new: Result, where: ArrayLike, spare_row: bool = False
) -> Result:
    """Write distinct rows of each array, except the padding. NumPy arrays change in place.

    `rows` is an index array, or a tuple of them for several axes, shaped like `where`. If the
    tables end in a `spare_row`, padding goes there, and no test of bounds is compiled.
    """
    axes = rows if isinstance(rows, tuple) else (rows,)

    def write(table: Any, values: Any) -> Array:
        if isinstance(table, np.ndarray):
            *index, mask = np.broadcast_arrays(*axes, where)
            table[tuple(i[mask] for i in index)] = values[mask]
            return table  # type: ignore[return-value]
        outside = (jnp.where(where, axes[0], len(table) - spare_row), *axes[1:])
        mode = "promise_in_bounds" if spare_row else "drop"
        dropping: Any = {"mode": mode, "unique_indices": True, "wrap_negative_indices": False}
        return table.at[outside].set(values.astype(table.dtype), **dropping)

    return jax.tree.map(write, tables, new)


def blank_tables(rows: int, example: Result) -> Result:
    """For each array of `example`, a table that holds it in every row."""
    xp = backend()
    return jax.tree.map(lambda x: xp.repeat(xp.asarray(x)[None], rows, axis=0), example)
