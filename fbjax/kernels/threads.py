"""Running independent tiles at once. A tile is too small for XLA to spread over a CPU's cores."""

import collections
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from fbjax.basics.checks import is_concrete
from fbjax.basics.types import Result
from fbjax.kernels.devices import device
from fbjax.kernels.lapack import waits_for_the_pool

Item = TypeVar("Item")

_NAME = "fbjax-tile"
_MOST_THREADS = 8  # beyond this, they only wait for Python's lock
_TURN = threading.RLock()


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """`map` over `count` items. An error or Ctrl-C drops those that have not begun.

    JAX keeps its settings by thread. Workers get the caller's precision and device, and if any
    other setting or transformation would differ there, the caller does the work itself.
    """
    x64, place = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def as_the_caller(work: Callable[..., Any], *inputs: Item) -> Any:
        with jax.enable_x64(x64), jax.default_device(place):
            return work(*inputs)

    def finished(item: Item) -> Result:
        # Waiting keeps progress true and Ctrl-C prompt, but would leave an accelerator idle.
        return function(item) if device().wide else jax.block_until_ready(function(item))

    workers = min(count, core_count(), _MOST_THREADS)
    alone = workers < 2 or device().wide or _in_a_worker()
    pool = ThreadPoolExecutor(max(workers, 1), _NAME)
    try:
        if alone or pool.submit(as_the_caller, _settings).result() != _settings():
            yield from map(finished, items)
            return
        running: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            running.append(pool.submit(as_the_caller, finished, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def taking_turns(compiled: Any) -> Callable[..., Any]:
    """Let a jitted function run in one worker at a time, where two could block each other."""

    @functools.wraps(compiled.__wrapped__)
    def run(*args: object, **named: object) -> Any:
        in_parallel = _in_a_worker() and is_concrete(args, named)
        if in_parallel and waits_for_the_pool(compiled.trace(*args, **named).jaxpr.jaxpr):
            with _TURN:
                return jax.block_until_ready(compiled(*args, **named))
        return compiled(*args, **named)

    return run


def _in_a_worker() -> bool:
    return threading.current_thread().name.startswith(_NAME)


def _settings() -> object:
    return jax.config.values, get_opaque_trace_state(), jax.sharding.get_abstract_mesh()
