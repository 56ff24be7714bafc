"""What the hosts of a sweep tell each other, and how a scheduler stops them.

Each host computes its own cases on its own devices, so no failure can leave another inside a
computation. They then exchange one message a batch, whatever happened.
"""

import contextlib
import json
import signal
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from fbjax.kernels.sizes import power_of


def all_gather(message: Any) -> list[Any]:
    """Return every host's message, in their order. All hosts must call this together."""
    if jax.process_count() == 1:
        return [message]
    text = json.dumps(message).encode()
    try:
        longest = multihost_utils.process_allgather(np.int32(len(text))).max()
        padded = text.ljust(power_of(16, max(4096, int(longest))))  # a few sizes, compiled once
        texts = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Another process of this sweep has stopped. The finished batches are saved: run the "
            f"sweep again to resume. JAX reports: {str(error).splitlines()[0]}"
        ) from None
    return [json.loads(text.tobytes()) for text in texts]


@contextlib.contextmanager
def catch_sigterm() -> Iterator[threading.Event]:
    """Record a SIGTERM in an event, so that the batch can finish.

    This replaces the handler of `jax.distributed` too, under which SIGTERM does nothing.
    """
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return
    before = signal.signal(signal.SIGTERM, lambda *_: asked.set())
    try:
        yield asked
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
    if asked.is_set() and callable(before):
        before(signal.SIGTERM, None)
