"""What holds in any JAX library: devices, `shard_map`, a debugger, and the user's own caches."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.algorithm1 import descent
from tests.support import figure_2


def in_a_new_process(code, **variables):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code], cwd=root, env=os.environ | variables, check=True)


@pytest.mark.parametrize(
    "checks", ["quick", "programs", pytest.param("thorough", marks=pytest.mark.slow)]
)
def test_devices_and_shard_map(checks):
    in_a_new_process(f"from tests.kernels.placement import *; {checks}()", JAX_NUM_CPU_DEVICES="2")


def test_the_first_use_leaves_the_users_functions_compiled():
    # In JAX 0.12, importing its own `jax.extend` adds settings to the key of every compiled call.
    in_a_new_process(
        "import jax.extend\n"
        "import jax; traces = []; mine = jax.jit(lambda x: traces.append(x)); mine(1.0)\n"
        "import fbjax as fb; fb.quantize(fb.random_walk(1), [2]); mine(1.0)\n"
        "assert len(traces) == 1"
    )


def test_without_jit_algorithm_1_runs_on_plain_numbers(monkeypatch):
    gradient, seen = descent._gradient, []

    def spied(z, *others):
        seen.append(float(z.sum()))
        return gradient(z, *others)

    method = fb.ForwardBackward(samples=48, batch_size=16)
    expected = fb.quantize(fb.random_walk(2), [2, 2], method)
    monkeypatch.setattr(descent, "_gradient", spied)
    with jax.disable_jit():
        tree = fb.quantize(fb.random_walk(2), [2, 2], method)
    assert len(set(seen)) == 3
    assert_allclose(tree.values, expected.values, atol=1e-6)


def test_debug_nans_stops_at_the_step_that_makes_one():
    process = fb.StateSpace(lambda state, t, noise: (state, jnp.log(noise[0])), 1, 0.0)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        fb.quantize(process, [8], "quasi-monte-carlo")


@pytest.mark.parametrize(
    ("step", "rate", "batch_size"),
    [
        (optax.adam, 0.01, None),
        pytest.param(optax.sgd, 0.03, None, marks=pytest.mark.slow),
        pytest.param(optax.constant_schedule, 5e-4, None, marks=pytest.mark.slow),
        pytest.param(optax.sgd, 0.003, 4, marks=pytest.mark.slow),
    ],
)
def test_a_learning_rate_has_the_derivative_of_its_differences(step, rate, batch_size):
    def spread(rate, key):
        settings = {"samples": 2048, "batch_size": batch_size, "start": fb.QuasiMonteCarlo()}
        method = fb.ForwardBackward(step=step(rate), **settings)
        return (fb.quantize(fb.random_walk(2), [2, [2, 3]], method, key=key).values ** 2).sum()

    keys = jax.random.split(jax.random.key(0), 256)
    rates = rate * np.array([0.9, 1, 1.1])
    by_rate = jax.vmap(jax.value_and_grad(spread), (0, None))
    values, slopes = jax.jit(lambda: jax.lax.map(lambda key: by_rate(rates, key), keys))()
    differences = (values[:, 2] - values[:, 0]) / (0.2 * rate)
    # With Adam, one key's two figures differ by about 12%, so regress the one on the other.
    assert slopes[:, 1] @ differences / (differences @ differences) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_learning_rate_passes_through_vmap_and_grad_without_jit():
    def spread(rate):
        method = fb.ForwardBackward(step=optax.sgd(rate), samples=1024)
        return (fb.quantize(figure_2(), [2, 2, 2], method).values ** 2).sum()

    assert_allclose(jax.vmap(spread)(np.array([0.1, 0.3]))[1], spread(0.3))
    assert_allclose(jax.grad(spread)(0.3), jax.jit(jax.grad(spread))(0.3))
