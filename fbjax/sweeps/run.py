"""Running a sweep on all devices of all hosts."""

import collections
import contextlib
import dataclasses
import signal
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fbjax
from fbjax.basics.arguments import warn
from fbjax.basics.files import PathLike
from fbjax.sweeps.function import Function, FunctionJob, name_of
from fbjax.sweeps.hosts import all_gather, catch_sigterm
from fbjax.sweeps.jobs import Job, run_cases
from fbjax.sweeps.programs import PaperJob, release_compiled_code
from fbjax.sweeps.spec import Spec, read_spec
from fbjax.sweeps.store import VERSION, Store, load_sweep


def sweep(
    spec: Mapping[str, Any] | PathLike,
    out: PathLike,
    *,
    progress: Callable[[int, int], None] | None = None,
    function: Function | None = None,
    retry_failed: bool = False,
) -> pd.DataFrame | None:
    """Run the cases of a spec that `out` does not hold yet, and return the whole table.

    Across hosts, call `jax.distributed.initialize` and then this on each. Only the first process
    touches `out`, and the others return None. After a SIGTERM to any of them, all save the batch
    and raise `SystemExit`.

    Args:
        spec: a TOML file, or a dictionary of the same form.
        progress: called with the finished and the total number of cases.
        function: `f(key, **parameters) -> {name: number}`, to run in place of the paper's cases.
            Parameters are traced and batched, except those in `spec["static"]`. A function that
            JAX cannot trace is called for each case in turn, with plain numbers.
        retry_failed: run the cases that failed before again.
    """
    with contextlib.ExitStack() as stack:
        asked_to_stop = stack.enter_context(catch_sigterm())
        parsed, job, store, done = _agreed_start(spec, out, function, retry_failed, stack)
        stack.enter_context(jax.enable_x64(parsed.dtype == "float64"))
        shares = [parsed.batch * count for count in all_gather(jax.local_device_count())]
        first, last = np.cumsum([0, *shares])[jax.process_index() :][:2]
        finished, provenance, stopping = int(done.sum()), _provenance(parsed), False
        report = progress or (lambda *_: None)
        report(finished, len(parsed))
        for batch in _batches(parsed, job, done, sum(shares)):
            mine = {index: parsed.parameters(index) for index in batch[first:last]}
            results = run_cases(job, mine, parsed.batch)
            rows = [{"case": i, **case, **results[i], **provenance} for i, case in mine.items()]
            messages = all_gather({"rows": rows, "stop": asked_to_stop.is_set()})
            rows = [row for message in messages for row in message["rows"]]
            if [row["case"] for row in rows] != batch:
                raise RuntimeError("The processes are out of step, so this batch is not recorded.")
            if store:
                store.record(rows)
            finished += len(batch)
            report(finished, len(parsed))
            if stopping := any(message["stop"] for message in messages):
                break
        if store and finished == len(parsed):
            store.write_table()
    if stopping or asked_to_stop.is_set():
        warn(f"Stopped after {finished:,} cases. Run the sweep again to resume.")
        raise SystemExit(128 + signal.SIGTERM)
    if store is None:
        return None
    table = load_sweep(out)
    if len(failed := table[table["status"] == "failed"]):
        warn(f"{len(failed)} of {len(table)} cases failed. The first: {failed['error'].iloc[0]}")
    return table


def _agreed_start(
    source: Mapping[str, Any] | PathLike,
    out: PathLike,
    function: Function | None,
    retry_failed: bool,
    stack: contextlib.ExitStack,
) -> tuple[Spec, Job, Store | None, NDArray[np.bool_]]:
    """The first process's store, and the finished cases as every process must know them."""
    store, message = None, {}
    try:
        spec = read_spec(source, None if function is None else name_of(function))
        job: Job = PaperJob(spec) if function is None else FunctionJob(function, spec)
        ready = {"spec": [fbjax.__version__, dataclasses.asdict(spec)], "done": ""}
        if jax.process_index() == 0:
            store = stack.enter_context(contextlib.closing(Store(out, spec)))
            ready["done"] = np.packbits(store.finished(retry_failed)).tobytes().hex()
        message = ready
    finally:  # the others must hear of a failure too, or they would wait for good
        messages: list[Any] = all_gather(message)
    if {} in messages:
        raise ValueError(
            f"Process {messages.index({})} could not start the sweep. See its message."
        )
    if any(other["spec"] != messages[0]["spec"] for other in messages):
        raise ValueError("The processes differ in their spec, function or fbjax version.")
    done = np.unpackbits(np.frombuffer(bytes.fromhex(messages[0]["done"]), np.uint8))
    return spec, job, store, done[: len(spec)].astype(bool)


def _provenance(spec: Spec) -> dict[str, Any]:
    packages = ("jax", "jaxlib", "numpy", "scipy")
    return {
        "dtype": spec.dtype,
        "device": jax.local_devices()[0].device_kind,
        "fbjax_version": fbjax.__version__,
        **{f"{name}_version": metadata.version(name) for name in packages},
        "format_version": VERSION,
    }


def _batches(spec: Spec, job: Job, done: NDArray[np.bool_], size: int) -> Iterator[list[int]]:
    """Unfinished cases, a shape at a time, so that a program is never needed again later."""
    shapes: dict[Any, list[int]] = collections.defaultdict(list)
    for index in np.flatnonzero(~done).tolist():
        shapes[job.shape(spec.parameters(index))].append(index)
    for _, indices in sorted(shapes.items()):
        release_compiled_code()
        for start in range(0, len(indices), size):
            yield indices[start : start + size]
