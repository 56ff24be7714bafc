"""Counting what a plain call moves between host and device, on a machine that has only a CPU."""

import contextlib
import ctypes
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

_BUFFER_SLOT = 20  # `tp_as_buffer`, in words from the start of a Python type


@contextlib.contextmanager
def to_the_host() -> Iterator[list[int]]:
    """The bytes of each array that is read. JAX's transfer guard lets these pass on a CPU."""
    kind, sizes = type(jnp.zeros(1)), []
    fetch = kind._value.fget

    def counted(array: jax.Array) -> np.ndarray:
        if array._npy_value is None:
            sizes.append(array.nbytes)
            array._npy_value = fetch(array)
        return fetch(array)

    # NumPy reads a CPU's arrays in place. Without that, it has to ask, as it does of a GPU.
    slot = ctypes.c_void_p.from_address(id(kind) + _BUFFER_SLOT * ctypes.sizeof(ctypes.c_void_p))
    buffer, slot.value = slot.value, None
    try:
        with mock.patch.object(kind, "_value", property(counted)):
            np.isfinite(jnp.zeros(3, np.float32))
            assert sizes.pop() == 12, "reads are not being counted"
            yield sizes
    finally:
        slot.value = buffer


def to_the_device(call: Callable[[], object]) -> list[int]:
    """The bytes of each array that is sent, from the log of JAX's transfer guard."""
    with tempfile.TemporaryFile("w+") as log:
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            with jax.transfer_guard_host_to_device("log_explicit"):
                call()
        finally:
            os.dup2(stderr, 2)
        log.seek(0)
        sent = re.findall(r"host-to-device transfer: aval=\w+\(([a-z]+)(\d*)\[(.*?)\]", log.read())
    assert sent, "transfers are not being logged"
    shapes = ([int(size) for size in shape.split(",") if size] for *_, shape in sent)
    return [
        int(bits or 8) // 8 * math.prod(x) for (_, bits, _), x in zip(sent, shapes, strict=True)
    ]
