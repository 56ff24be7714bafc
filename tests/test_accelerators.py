"""Lowering for GPU and TPU, and their form of the kernels. Neither needs such a device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import fbjax as fb
from fbjax.basics.tpu import _from_the_nearer_tail
from fbjax.cli.console import start_jax
from fbjax.kernels.cells import cell_sums, nearest
from fbjax.kernels.devices import ACCELERATOR, settings_of
from fbjax.quantizers.methods import METHODS
from tests.support import EXAMPLE_1, on_host, random_gaussian, random_tree


def lowered(function, argument, dtype=np.float32, platforms=("cuda", "tpu")):
    with jax.enable_x64(dtype == np.float64):
        argument = jax.tree.map(lambda x: np.asarray(x, dtype), argument)
        return jax.export.export(jax.jit(function), platforms=platforms)(argument).mlir_module()


def assert_lowers(function, argument):
    assert "callback" not in lowered(jax.value_and_grad(function), argument)


def lognormal_tree(volatility, method):
    process = fb.geometric_brownian_motion(2, volatility * jnp.array([1, 2]))
    return fb.quantize(process, EXAMPLE_1, method)


def wide_bitcasts(module):
    return re.findall(r"bitcast_convert.*[fi]64>", module)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tpu_is_never_asked_for_the_bits_of_a_float64(dtype):
    def job(volatility):
        a, b = (lognormal_tree(volatility, method) for method in ("forward-backward", "matched"))
        return fb.nested_distance(a, b).value

    assert not wide_bitcasts(lowered(job, 0.2, dtype, ["tpu"]))


def test_nor_by_random_draws_or_normal_quantiles():
    def job(variance):
        process, key = fb.random_walk(2, noise_cov=variance), jax.random.key(0)
        tree = fb.quantize(process, [2, 2], "monte-carlo")
        return (
            process.sample(key, 2),
            fb.lattice(process, 2).sample(key, 2),
            fb.nested_distance(process, tree).value,
            fb.inventory.closed_form(fb.inventory.Problem(2, 0.5), process).value,
        )

    assert not wide_bitcasts(lowered(job, 0.2, np.float64, ["tpu"]))


def test_a_tpus_normal_quantile_keeps_both_tails():
    levels = np.array([1e-25, 1e-3, 0.5, 0.7, 1 - 1e-15])
    assert_allclose(_from_the_nearer_tail(jnp.asarray(levels)), ndtri(levels), rtol=1e-5)


def test_the_form_follows_the_platform_compiled_for():
    def job(samples):
        cell = nearest(samples[:3], samples, 2)
        return cell_sums(samples, cell, 3)

    cpu, gpu = (lowered(job, np.ones((50, 2, 1)), np.float64, [name]) for name in ("cpu", "cuda"))
    assert wide_bitcasts(cpu) and "scatter" in cpu
    assert not wide_bitcasts(gpu) and "scatter" not in gpu


def test_with_an_accelerators_settings_a_whole_stage_is_one_tile():
    def module():
        process = fb.geometric_brownian_motion(2, np.array([0.2, 0.4]))
        return lowered(lambda p: fb.quantize(p, [40, 4], "stagewise"), process, platforms=["cuda"])

    with settings_of(ACCELERATOR):
        assert "tensor<40x4x" in module()
    assert "tensor<40x4x" not in module()


@pytest.mark.parametrize("cells", [7, 700])
def test_sums_without_atomics(cells):
    rng = np.random.default_rng(0)
    rows, cell = rng.normal(size=(3000, 2, 3)), rng.integers(cells - 2, size=3000).astype(np.int32)
    weights = rng.normal(size=(cells, 2, 3))
    with settings_of(ACCELERATOR):
        sums, transposed = jax.vjp(jax.jit(lambda x: cell_sums(x, cell, cells)), rows)
    assert_allclose(sums, cell_sums(rows, cell, cells), atol=1e-11)
    assert_allclose(transposed(weights)[0], weights[cell])


@pytest.mark.parametrize("method", ["nested", "forward-backward"])
@pytest.mark.slow(but="forward")
def test_the_accelerators_form_gives_as_good_a_tree(method):
    process = fb.geometric_brownian_motion(2, 0.2 * np.array([1, 2]))
    with settings_of(ACCELERATOR):
        theirs = jax.jit(lognormal_tree, static_argnums=1)(0.2, method)
    ours, found = (
        fb.path_distortion(process, t).value for t in (lognormal_tree(0.2, method), theirs)
    )
    assert_allclose(found, ours, rtol=3e-3)


def test_the_accelerators_form_gives_the_same_distance():
    trees = [random_tree(seed, EXAMPLE_1, 2) for seed in (0, 1)]
    with settings_of(ACCELERATOR):
        theirs = fb.nested_distance(*trees).value
    assert_allclose(theirs, fb.nested_distance(*trees).value, rtol=1e-12)


def test_commands_compute_in_float32_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    try:
        start_jax()
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("model", [fb.Gaussian, pytest.param(fb.LogNormal, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow(but="^(nested|forward|matched)")
def test_quantizers_and_their_gradients(model, method):
    def distance(cov):
        process = model(jnp.zeros((2, 2)), cov)
        return fb.nested_distance(process, fb.quantize(process, [2, 2], method)).value

    assert_lowers(distance, np.eye(4) + 0.2)


@pytest.mark.parametrize(("solver", "dim"), [("exact", 1), ("exact", 2), ("sinkhorn", 2)])
def test_tree_distances_and_their_gradients(solver, dim):
    trees = [on_host(random_tree(seed, EXAMPLE_1, dim)) for seed in (0, 1)]
    assert_lowers(lambda trees: fb.nested_distance(*trees, solver=solver).value, trees)


def test_a_host_callback_would_be_caught():
    tree = on_host(random_tree(0, EXAMPLE_1, 2))
    with pytest.raises((ValueError, NotImplementedError), match="callback|lowering platform"):
        jax.export.export(
            jax.jit(lambda t: fb.nested_distance(t, t, solver="scipy").value), platforms=["cuda"]
        )(tree)


@pytest.mark.parametrize(
    "method", ["nested", pytest.param("forward-backward", marks=pytest.mark.slow)]
)
def test_float32_agrees_with_float64(method):
    wide = random_gaussian(0, 2, 2)
    narrow = fb.Gaussian(np.float32(wide.mean + 1e4), np.float32(wide.cov))
    results = [
        fb.nested_distance(p, fb.quantize(p, EXAMPLE_1, method)).value for p in (wide, narrow)
    ]
    assert results[1].dtype == np.float32
    assert_allclose(*results, rtol=1e-3)


def test_commands_cache_quick_kernels_in_the_users_folder_too(monkeypatch):
    name, variable = (
        "jax_persistent_cache_min_compile_time_secs",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS",
    )
    usual = jax.config.values[name]
    try:
        jax.config.update(name, 1.0)
        monkeypatch.setenv(variable, "1")
        start_jax()
        assert jax.config.values[name] == 1
        monkeypatch.delenv(variable)
        start_jax()
        assert jax.config.values[name] == 0
    finally:
        jax.config.update(name, usual)
