"""Every setting that depends on the device."""

from typing import NamedTuple

import jax


class Device(NamedTuple):
    # Numbers that a tile works on. A CPU wants them in its cache; an accelerator wants to be full.
    tile_elements: int
    # Up to this many cells, sums over samples are products with a mask. Scattering into a few
    # cells is quick on a CPU, but makes a GPU's threads wait for each other.
    masked_cells: int


CPU = Device(tile_elements=2**19, masked_cells=0)
ACCELERATOR = Device(tile_elements=2**25, masked_cells=1024)

# Padding is accepted up to this many wasted operations, which take far less than one compilation.
PADDING_ALLOWANCE = 2 * 10**8
# Up to this many nodes × children × samples × directions, Lloyd's iteration is not compiled.
INTERPRETED_ELEMENTS = 2**19


def device() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
