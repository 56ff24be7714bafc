"""Running independent tiles at once. A tile is too small for XLA to spread over a CPU's cores."""

import collections
import contextlib
import functools
import importlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, JaxprEqn, get_opaque_trace_state
from threadpoolctl import ThreadpoolController

from fbjax.basics.types import Result
from fbjax.kernels.devices import device
from fbjax.kernels.purity import inner_programs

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
        return function(item) if device().is_accelerator else jax.block_until_ready(function(item))

    workers = min(count, core_count(), _MOST_THREADS)
    alone = workers < 2 or device().is_accelerator or _in_a_worker()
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


def one_blas_thread() -> contextlib.AbstractContextManager:
    """For many small factorisations. After each, BLAS's threads would spin on XLA's cores.

    The limit holds for the whole process, so only the main thread sets and lifts it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    return _blas().limit(limits=1) if is_main else contextlib.nullcontext()


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # whose LAPACK jaxlib calls
    return ThreadpoolController().select(user_api="blas")


def without_deadlock(compiled: Any) -> Callable[..., Any]:
    """Let a jitted function run in one worker at a time, where two could block each other."""

    def run(*args: object, **named: object) -> Any:
        if _in_a_worker() and waits_for_the_pool(compiled.trace(*args, **named).jaxpr.jaxpr):
            with _TURN:
                return jax.block_until_ready(compiled(*args, **named))
        return compiled(*args, **named)

    return run


def _in_a_worker() -> bool:
    return threading.current_thread().name.startswith(_NAME)


def _settings() -> object:
    return jax.config.values, get_opaque_trace_state(), jax.sharding.get_abstract_mesh()


_SPREAD_FROM = 200_000  # operations in a batch, as jaxlib's GetLapackBatchChunkSize has it
# Each routine's operations for a matrix of order n, over n³ and rounded up.
_OPERATIONS = {"cholesky": 1, "lu": 1, "triangular_solve": 1}
_OPERATIONS |= dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 4)
_OPERATIONS |= dict.fromkeys(["eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"], 30)
_OPERATIONS |= {"tridiagonal_solve": 30}


@functools.lru_cache(1024)
def waits_for_the_pool(program: Jaxpr) -> bool:
    """Whether jaxlib spreads a batch of the program's LAPACK calls over XLA's thread pool.

    It waits for them on a thread of that pool. If a program a core does so, all wait for ever.
    """
    inner = (own for step in program.eqns for own in inner_programs(step))
    return any(map(_is_spread, program.eqns)) or any(map(waits_for_the_pool, inner))


def _is_spread(step: JaxprEqn) -> bool:
    if step.primitive.name not in _OPERATIONS:
        return False
    shapes = [atom.aval.shape for atom in step.invars]  # type: ignore[attr-defined]
    batch, order = math.prod(shapes[0][:-2]), min(shapes[0][-2:])
    operations = _OPERATIONS[step.primitive.name] * order * max(map(math.prod, shapes))
    return batch > 1 and operations >= _SPREAD_FROM
