"""What a sweep asks of the thing that it runs, and a batch on one host's devices."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "cases"

Parameters = dict[str, Any]
Row = dict[str, Any]


class Job(Protocol):
    def one_by_one(self, case: Parameters) -> bool:
        """Whether cases of this shape run as plain calls. A failed batch may change the answer."""

    def shape(self, case: Parameters) -> Hashable:
        """Cases with equal shapes share their compiled programs."""

    def inputs(self, case: Parameters) -> Any:
        """A pytree of NumPy arrays, which depends on this case alone."""

    def columns(self, case: Parameters, inputs: Any, mesh: Any) -> dict[str, Any]:
        """The results for a sharded batch of this case's shape, or without a mesh for it alone."""

    def row(self, case: Parameters, results: Row) -> Row:
        """A case's `status`, `error` and results."""


def over_devices(mesh: Mesh, function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over a sharded batch. Each device runs its own loops, and waits for none."""
    cases, each = PartitionSpec(AXIS), jax.vmap(function)
    return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=cases, out_specs=cases, check_vma=False))


def run_cases(job: Job, cases: dict[int, Parameters], per_device: int) -> dict[int, Row]:
    """Run a batch, and return a row for each case, whatever goes wrong."""
    rows, inputs = {}, {}
    for index, case in cases.items():
        try:
            if job.one_by_one(case):
                results = job.columns(case, job.inputs(case), None)
                rows[index] = job.row(case, {k: np.asarray(x).item() for k, x in results.items()})
            else:
                inputs[index] = job.inputs(case)
        except Exception as error:
            rows[index] = _failed(error)
    if not inputs:
        return rows
    try:
        mesh = Mesh(np.array(jax.local_devices()), (AXIS,))
        batch = _sharded(list(inputs.values()), mesh, per_device)
        columns = jax.device_get(job.columns(cases[next(iter(inputs))], batch, mesh))
        for place, index in enumerate(inputs):
            results = {name: column[place].item() for name, column in columns.items()}
            rows[index] = job.row(cases[index], results)
    except Exception as error:
        if job.one_by_one(cases[next(iter(inputs))]):
            return run_cases(job, cases, per_device)
        rows |= dict.fromkeys(inputs, _failed(error))
    return rows


def _failed(error: Exception) -> Row:
    kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
    return {"status": "failed", "error": f"{kind}{error}"}


def _sharded(inputs: list[Any], mesh: Mesh, per_device: int) -> Any:
    # Every device always gets as many cases, so the program is the same on any device count.
    padded = inputs + inputs[-1:] * (per_device * mesh.size - len(inputs))
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *padded)
    return jax.device_put(stacked, NamedSharding(mesh, PartitionSpec(AXIS)))


def key_data(case: Parameters) -> tuple[np.ndarray, np.random.Generator]:
    """A case's raw key, and a generator for what else is drawn. Its seed and draw fix both."""
    rng = np.random.default_rng([case.get("seed", 0), case["draw"]])
    return rng.integers(2**32, size=2, dtype=np.uint32), rng


def typed_key(data: jax.Array | np.ndarray) -> jax.Array:
    return jax.random.wrap_key_data(jax.numpy.asarray(data), impl="threefry2x32")
