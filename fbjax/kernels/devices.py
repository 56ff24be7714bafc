"""Every setting that depends on the device."""

from typing import NamedTuple

import jax


class Device(NamedTuple):
    # Numbers that a tile works on. A CPU wants them in its cache; an accelerator wants to be full.
    tile_elements: int
    # Scattering into a few cells is quick on a CPU, but makes a GPU's threads wait for each other.
    masked_sums: bool


CPU = Device(tile_elements=2**19, masked_sums=False)
ACCELERATOR = Device(tile_elements=2**25, masked_sums=True)

# Padding is accepted up to this many wasted operations, which take far less than one compilation.
PADDING_ALLOWANCE = 2 * 10**8


def device() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
