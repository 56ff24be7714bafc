"""Padding and cutting the arrays that enter and leave a kernel of fixed shape.

JAX would compile a program for each new shape, so concrete arrays are moved by the host.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from fbjax.basics.checks import is_concrete
from fbjax.kernels.compiling import to_device


def padded_to(array: Any, *sizes: int, mode: Any = "constant") -> Any:
    """Pad an array's leading axes to these sizes."""
    widths = [(0, size - own) for size, own in zip(sizes, array.shape, strict=False)]
    widths += [(0, 0)] * (array.ndim - len(sizes))
    if not np.any(widths):
        return array
    if not is_concrete(array):
        return jnp.pad(array, widths, mode)
    return to_device(np.pad(np.asarray(array), widths, mode), beside=array)


def part_of(array: Any, *index: slice) -> Any:
    if not is_concrete(array):
        return array[index]
    return to_device(np.asarray(array)[index], beside=array)
