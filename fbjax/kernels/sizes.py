"""Rounding shapes up to a few sizes, so that other stages and other trees reuse a kernel."""

import math
from collections.abc import Callable, Sequence

import jax

from fbjax.kernels.compiling import tracing
from fbjax.kernels.devices import PADDING_ALLOWANCE, device

Shape = tuple[int, ...]
Rounding = Callable[[int], int]


def power_of(base: int, at_least: int) -> int:
    power = 1
    while power < at_least:
        power *= base
    return power


def power_of_two(at_least: int) -> int:
    return power_of(2, at_least)


def coarse_size(size: int) -> int:
    """Round up to 1, 4, 6, 8, 12, 16, 24, ..., for kernels that compile longer than they run."""
    step = max(2, power_of_two(size) // 4)
    return 1 if size == 1 else max(4, -(-size // step) * step)


def fine_size(size: int) -> int:
    """Round up to 1, 2, ..., 8, 10, 12, 14, 16, 20, ..., which is at most a quarter more."""
    step = max(1, power_of_two(size) // 8)
    return -(-size // step) * step


def table_rows(rows: int) -> int:
    """The height of a table that a kernel takes whole. A traced program has its own shapes."""
    return rows if tracing() else max(1024, power_of(4, rows))


def tile_width(items: int, elements: int) -> int:
    """How many of `items` go into a tile, if each works on `elements` numbers."""
    fitting = power_of_two(max(1, device().tile_elements // max(1, elements)) + 1) // 2
    even = math.ceil(items / math.ceil(items / fitting))
    if tracing() or jax.config.values["jax_disable_jit"]:  # no kernel to share
        return even
    if device().is_accelerator:
        return fine_size(even)
    least = 256 if fitting >= 1024 else 16  # padding light work costs less than another kernel
    return min(fitting, max(least, power_of(16, items)))


def shared_shapes(shapes: Sequence[Shape], effort: Sequence[float]) -> list[Shape]:
    """Replace shapes by larger ones among them, where that wastes little.

    `effort` gives the operations that each entry spends on one element of its shape.
    """
    efforts = dict.fromkeys(shapes, 0.0)
    for shape, operations in zip(shapes, effort, strict=True):
        efforts[shape] += operations
    chosen: dict[Shape, Shape] = {}
    for shape in sorted(efforts, key=math.prod, reverse=True):
        roomy = [
            other
            for other in chosen.values()
            if all(ours <= theirs for ours, theirs in zip(shape, other, strict=True))
            and (math.prod(other) - math.prod(shape)) * efforts[shape] <= PADDING_ALLOWANCE
        ]
        chosen[shape] = min(roomy, key=math.prod, default=shape)
    return [chosen[shape] for shape in shapes]
