"""Running a sweep on all devices of all hosts."""

import collections
import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import fbjax
from fbjax._files import PathLike
from fbjax.sweeps.instances import Instance, instance
from fbjax.sweeps.programs import (
    AXIS,
    Recipe,
    batched,
    build_case,
    exactness,
    release_compiled_code,
    score_case,
)
from fbjax.sweeps.spec import Case, Spec, read_spec
from fbjax.sweeps.store import VERSION, Store, load_sweep

Batch = dict[int, Case]


def sweep(
    spec: Mapping[str, Any] | PathLike,
    out: PathLike,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame | None:
    """Run the cases of a spec that `out` does not hold yet, and return the whole table.

    Across hosts, call `jax.distributed.initialize` and then this on each. Only the first process
    touches `out`, and the others return None.

    Args:
        spec: a TOML file, or a dictionary of the same form.
        progress: called with the finished and the total number of cases.
    """
    parsed = read_spec(spec)
    mesh = Mesh(np.array(jax.devices()), (AXIS,))
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(parsed.dtype == "float64"))
        store, done = _open(out, parsed, stack)
        finished, origin = int(done.sum()), _origin(parsed)
        report = progress or (lambda *_: None)
        report(finished, len(parsed))
        for batch in _batches(parsed, done, parsed.batch * mesh.size):
            results = _run_batch(batch, parsed, mesh)
            if store:
                store.record(
                    [
                        {"case": i, **case._asdict(), **results[i], **origin}
                        for i, case in batch.items()
                    ]
                )
            finished += len(batch)
            report(finished, len(parsed))
        if store is None:
            return None
        store.write_table()
    table = load_sweep(out)
    if len(failed := table[table["status"] == "failed"]):
        warnings.warn(
            f"{len(failed)} of {len(table)} cases failed. The first: {failed['error'].iloc[0]}",
            stacklevel=2,
        )
    return table


def _open(out: PathLike, spec: Spec, stack: contextlib.ExitStack) -> tuple[Store | None, Any]:
    """The first process's store, and the finished cases as every process must know them."""
    store, state = None, np.zeros(len(spec) + 1, np.uint8)
    try:
        if jax.process_index() == 0:
            store = stack.enter_context(contextlib.closing(Store(out, spec)))
            state = np.append(store.finished(), True).astype(np.uint8)
    finally:  # the others must hear of a failure too, or they would wait for good
        if jax.process_count() > 1:
            state = np.asarray(multihost_utils.broadcast_one_to_all(state))
    if not state[-1]:
        raise ValueError(f"The first process could not open {out}. See its message.")
    return store, state[:-1].astype(bool)


def _origin(spec: Spec) -> dict[str, Any]:
    return {
        "dtype": spec.dtype,
        "device": jax.devices()[0].device_kind,
        "fbjax_version": fbjax.__version__,
        **{
            f"{name}_version": metadata.version(name)
            for name in ("jax", "jaxlib", "numpy", "scipy")
        },
        "format_version": VERSION,
    }


def _batches(spec: Spec, done: Any, size: int) -> Iterator[Batch]:
    """Unfinished cases, a shape at a time, so that a program is never needed again later."""
    shapes: dict[Any, list[int]] = collections.defaultdict(list)
    for index in np.flatnonzero(~done).tolist():
        case = spec[index]
        shapes[case.dim, case.stages, Recipe.of(case), case.model].append(index)
    for _, indices in sorted(shapes.items()):
        release_compiled_code()
        for start in range(0, len(indices), size):
            yield {index: spec[index] for index in indices[start : start + size]}


def _run_batch(batch: Batch, spec: Spec, mesh: Mesh) -> dict[int, dict[str, Any]]:
    results: dict[int, dict[str, Any]] = {}
    instances = {}
    for index, case in batch.items():
        try:
            instances[index] = instance(case, spec.dtype)
        except ValueError as error:
            results[index] = {"status": "failed", "error": str(error)}
    if not instances:
        return results
    case = next(iter(batch.values()))
    try:
        columns = _compute(list(instances.values()), case, spec, mesh)
    except (ValueError, MemoryError, jax.errors.JaxRuntimeError) as error:
        return results | {index: {"status": "failed", "error": str(error)} for index in instances}
    for position, index in enumerate(instances):
        row = {name: column[position].item() for name, column in columns.items()}
        faults = [
            f"{metric} is not finite or did not converge."
            for metric in spec.metrics
            if not row.pop(f"{metric}_converged")
        ]
        results[index] = {"status": "failed" if faults else "ok", "error": " ".join(faults), **row}
        for metric in spec.metrics:
            results[index] |= exactness(metric, case)
    return results


def _compute(instances: list[Instance], case: Case, spec: Spec, mesh: Mesh) -> dict[str, Any]:
    # Every device always gets `spec.batch` cases, so the program is the same on any device count.
    padded = instances + instances[-1:] * (spec.batch * mesh.size - len(instances))
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))

    def shard(*parts: Any) -> jax.Array:
        whole = np.stack(parts)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    inputs = jax.tree.map(shard, *padded)
    trees = batched(mesh, build_case, Recipe.of(case))(inputs)
    columns: dict[str, Any] = {}
    for metric in spec.metrics:
        columns |= batched(mesh, score_case, metric, case.model, case.order)(inputs, trees)
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(columns, tiled=True)
    return jax.device_get(columns)
