"""The main jobs on JAX's default device, in float32, each checked against the CPU in float64."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from timing import header, row, timed

import fbjax as fb


def forward_backward(r: jax.Array) -> jax.Array:
    process = fb.geometric_brownian_motion(3, r / 4)
    return fb.path_distortion(process, fb.quantize(process, [10] * 3, "forward-backward")).value


def between_trees(r: jax.Array) -> jax.Array:
    a, b = (fb.quantize(fb.autoregression(4, pull), [10] * 4, "nested") for pull in (r, -r))
    return fb.nested_distance(a, b).value


def inventory_value(r: jax.Array) -> jax.Array:
    tree = fb.quantize(fb.random_walk(5, noise_cov=25 * r, start=100), [10] * 5, "nested")
    return fb.inventory.solve(fb.inventory.Problem(1.5, 0.9), tree).value


JOBS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "forward-backward, lognormal, 10³ scenarios": forward_backward,
    "exact distance, 10⁴ scenarios": between_trees,
    "gradient of an inventory value, 10⁵ scenarios": jax.grad(inventory_value),
}

if __name__ == "__main__":
    header("job", "cold s", "warm s", "relative difference from float64")
    for name, job in JOBS.items():
        compiled = jax.jit(job)
        result, cold, warm = timed(lambda f=compiled: f(jnp.float32(0.8)))
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            reference = float(compiled(jnp.float64(0.8)))
        row(name, cold, warm, abs(float(result) / reference - 1))
