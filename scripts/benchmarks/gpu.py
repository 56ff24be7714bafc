"""The main jobs compiled for an A100, beside the last release. Run scripts/compile-for-gpu.

Nothing runs on a GPU. Loops of unknown length get the trips that they make in a run on the CPU.
"""

import collections
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from first_answer import ROOT, release
from hlo import Program
from jax._src.lax.control_flow import loops
from jax.experimental import topologies
from timing import row
from transfers import to_the_device, to_the_host

A100 = """gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000
} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
"""


def forward_backward(r: jax.Array) -> object:
    import fbjax as fb

    return fb.quantize(fb.autoregression(3, r), [5, 5, 5], "forward-backward")


def nested(r: jax.Array) -> object:
    import fbjax as fb

    return fb.quantize(fb.geometric_brownian_motion(3, r * jnp.array([0.3, 0.5])), [10, 10, 10])


def distance(r: jax.Array) -> object:
    import fbjax as fb

    walk = fb.random_walk(3, noise_cov=r * jnp.ones(2))
    a, b = (fb.quantize(walk, [10] * 3, "monte-carlo", key=jax.random.key(k)) for k in (0, 1))
    return fb.nested_distance(a, b).value


def battery(r: jax.Array) -> object:
    import interior

    import fbjax as fb

    with jax.ensure_compile_time_eval():
        tree = interior.battery_tree([4, 4, 3, 3, 2, 2], "monte-carlo")
    return fb.Program(interior.hour, 5).solve(tree, solver="jax", start=r).variables["level"]


JOBS = {
    "forward-backward, Gaussian, 5,5,5": forward_backward,
    "nested, lognormal, D = 2, 10,10,10": nested,
    "exact distance, D = 2, 10,10,10": distance,
    "a program, battery, 1,093 nodes": battery,
}


@contextlib.contextmanager
def labelled_loops(trips: dict[str, list[int]] | None = None) -> Iterator[None]:
    """Name each `while_loop` by its place in the package, and with `trips` count them there."""
    import fbjax

    plain, package = loops.while_loop, Path(fbjax.__file__).parent

    def loop(go_on: Callable, step: Callable, start: object) -> object:
        ours = [f for f in traceback.extract_stack() if package in Path(f.filename).parents]
        ours = [f for f in ours if not f.filename.endswith("loops.py")]
        if not ours:  # one of JAX's own
            return plain(go_on, step, start)
        label = f"loop_{Path(ours[-1].filename).stem}_{ours[-1].lineno}"
        if trips is None:
            with jax.named_scope(label):
                return plain(go_on, step, start)

        def record(counts: np.ndarray) -> np.ndarray:
            trips[label].append(int(np.max(counts)))  # a batch runs as long as its slowest member
            return counts

        count, end = plain(
            lambda s: go_on(s[1]), lambda s: (s[0] + 1, step(s[1])), (np.int32(0), start)
        )
        count = jax.pure_callback(record, count, count, vmap_method="expand_dims")
        return jax.tree.map(lambda x: jnp.where(count >= 0, x, jnp.zeros_like(x)), end)

    jax.clear_caches()
    with mock.patch.object(loops, "while_loop", loop), mock.patch("jax.lax.while_loop", loop):
        yield


def on_an_accelerator() -> contextlib.AbstractContextManager:
    from fbjax.kernels.devices import ACCELERATOR, settings_of

    return settings_of(ACCELERATOR)


def moved(job: Callable) -> list[str]:
    """In a plain call, the number and the size of the transfers in each direction."""
    # The guard logs nothing on the fast path of a compiled function.
    with on_an_accelerator(), mock.patch("jax._src.pjit._get_fastpath_data", return_value=None):
        job(np.float32(0.6))
        with to_the_host() as read:
            sent = to_the_device(lambda: job(np.float32(0.6)))
    return [f"{len(sizes):,} of {sum(sizes) / 1e3:,.0f} kB" for sizes in (sent, read)]


def mean_trips(job: Callable) -> dict[str, float]:
    trips = collections.defaultdict(list)
    with labelled_loops(trips), on_an_accelerator():
        jax.block_until_ready(jax.jit(job)(np.float32(0.6)))
    return {label: statistics.mean(counts) for label, counts in trips.items()}


def measured(job: Callable, deterministic: bool) -> list[str]:
    gpu = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    with labelled_loops(), on_an_accelerator():
        lowered = jax.jit(job).lower(jax.ShapeDtypeStruct((), np.float32, sharding=place))
    with tempfile.TemporaryDirectory() as dump:
        compiled = lowered.compile(
            {"xla_dump_to": dump, "xla_gpu_deterministic_ops": deterministic}
        )
        ptx = "".join(file.read_text() for file in Path(dump).glob("*.ptx"))
    assert ptx, "the compiler wrote no PTX"
    program = Program(compiled.as_text())
    counts, sums = program.counts(mean_trips(job)), program.scattered_sums()
    figures = (counts["launches"], counts["waits"], ptx.count("atom."), max(sums, default=0))
    return [
        *(f"{x:,.0f}" for x in figures),
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}",
        *moved(job),
    ]


def main(*versions: str) -> None:
    """A version is "release", "now", or "deterministic" for now with XLA's flag of that name."""
    columns = ["job", "version", "launches", "waits", "atomics", "most updates an address", "MB"]
    columns += ["plain call: to the device", "to the host"]
    row(*columns)
    row(*["---"] * len(columns))
    with release() as old:
        for name in JOBS:
            for version in versions or ("release", "now"):
                if version == "release" and JOBS[name] is battery:
                    continue
                path = {
                    "PYTHONPATH": str(old if version == "release" else ROOT),
                    "TF_CPP_MIN_LOG_LEVEL": "1",
                }
                command = [sys.executable, __file__, "--job", name, version]
                row(
                    name,
                    version,
                    *json.loads(subprocess.check_output(command, env=os.environ | path)),
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(measured(JOBS[sys.argv[2]], sys.argv[3] == "deterministic")))
    else:
        main(*sys.argv[1:])
