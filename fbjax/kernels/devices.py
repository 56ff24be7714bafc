"""Every setting that depends on the device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jax import lax

from fbjax.basics.types import Result


class Device(NamedTuple):
    # An accelerator wants few wide kernels with no atomics. A CPU wants loops that fit its cache.
    is_accelerator: bool
    tile_elements: int  # the numbers that a tile works on
    steps_per_test: int  # of convergence, for each of which a GPU's host must wait
    descent_batches: int  # how many updates Algorithm 1 makes of its samples by default
    largest_batch: int  # the most samples in one of them
    counted_at_once: int  # samples, for Algorithm 1's probabilities
    nodes_per_launch: int  # of a program, which cost as much as one more tile
    matrix_entries: int  # of a tile of a program's nodes


CPU = Device(False, 2**19, 1, 64, 256, 1024, 8, 20_000)
ACCELERATOR = Device(True, 2**28, 8, 16, 4096, 8192, 4096, 2**26)

# Up to this many cells, an accelerator sums samples under a mask. Above it, it sorts them.
MASKED_CELLS = 256
# A CPU accepts padding up to this many wasted operations, which take less than one compilation.
PADDING_ALLOWANCE = 2 * 10**8

_pretended: list[Device] = []


def device() -> Device:
    """The settings of JAX's default device."""
    if _pretended:
        return _pretended[-1]
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return CPU if getattr(default, "platform", default) == "cpu" else ACCELERATOR


def by_platform(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """Choose between two forms of an inner loop. Only the platform's own is lowered."""
    if _pretended:
        return accelerator() if device().is_accelerator else cpu()
    return lax.platform_dependent(cpu=cpu, default=accelerator)


@contextlib.contextmanager
def settings_of(pretended: Device) -> Iterator[None]:
    """Use another device's settings, for tests and counts. This drops all compiled code."""
    _pretended.append(pretended)
    jax.clear_caches()
    try:
        yield
    finally:
        _pretended.pop()
        jax.clear_caches()
