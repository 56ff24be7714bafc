"""Ways to transform a function of one number. `test_contract` runs this with two devices."""

import gc
import sys

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import fbjax as fb
from tests.gradients.grid import CELLS, JOBS

SIZES = np.array([1.0, 1.5])
SHARDED = ("shard_map", "explicit mesh")


def transformations(function):
    """By name, a function of `SIZES`, and whether it gives the derivatives or the values."""
    mesh, cases = jax.make_mesh((2,), ("cases",)), PartitionSpec("cases")
    slope = jax.grad(function)

    def each(one):
        return lambda sizes: jax.lax.map(one, sizes)

    def sharded(whole):
        return lambda sizes: whole(jax.reshard(sizes, jax.NamedSharding(mesh, cases)))

    def on_each_device(sizes):
        return slope(sizes[0])[None]

    by_device = jax.shard_map(on_each_device, mesh=mesh, in_specs=cases, out_specs=cases)
    return {
        "jit": (each(function), False),
        "vmap": (jax.vmap(function), False),
        "grad(vmap)": (jax.grad(lambda sizes: jax.vmap(function)(sizes).sum()), True),
        "vmap(grad)": (jax.vmap(slope), True),
        "jacfwd": (each(jax.jacfwd(function)), True),
        "grad in scan": (each(slope), True),
        "checkpoint": (each(jax.grad(jax.checkpoint(function))), True),
        "shard_map": (sharded(by_device), True),
        "explicit mesh": (sharded(jax.vmap(function)), False),
    }


def function_of(job, family):
    return jax.jit(lambda size: JOBS[job](family(size), jax.random.key(0)).sum())


def traces(job, family):
    for name, (transformed, _) in transformations(function_of(job, family)).items():
        try:
            assert jax.eval_shape(transformed, SIZES).shape == SIZES.shape
        except Exception as error:
            yield f"{name} of {job} on {family.__name__}: {error!r:.300}"


def runs(job, family):
    first = {}
    for name, (transformed, kind) in transformations(function_of(job, family)).items():
        with jax.set_mesh(jax.make_mesh((2,), ("cases",)) if name in SHARDED else None):
            found = np.asarray(jax.jit(transformed)(SIZES))
        if not np.allclose(found, first.setdefault(kind, found), rtol=1e-4):
            yield f"{name} of {job} on {family.__name__}: {found}, not {first[kind]}"


def closure():
    def mean(size):
        process = fb.StateSpace(lambda level, t, noise: (level + size * noise[0],) * 2, 2, size)
        return fb.quantize(process, [2, 2], "monte-carlo").values.mean()

    mesh = jax.make_mesh((2,), ("cases",))
    with jax.set_mesh(mesh):
        assert np.isfinite(jax.jit(jax.grad(mean))(1.0))
    with pytest.raises(ValueError, match="take that array in `args`"):
        jax.jit(transformations(mean)["explicit mesh"][0])(SIZES)
    automatic = jax.make_mesh((2,), ("cases",), (jax.sharding.AxisType.Auto,))
    sizes = jax.device_put(SIZES, jax.NamedSharding(automatic, PartitionSpec("cases")))
    assert np.allclose(jax.jit(jax.vmap(mean))(sizes)[1], mean(SIZES[1]))


def main(check, process=None, *jobs):
    if check == "closure":
        return closure()
    cells = [(j, f) for j, f in CELLS if f.__name__ == process and j in (jobs or JOBS)]
    faults = [fault for cell in cells for fault in {"traces": traces, "runs": runs}[check](*cell)]
    return "\n".join(faults) or not cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    gc.set_threshold(10**5)  # tracing makes millions of small objects
    sys.exit(main(*sys.argv[1:]))
