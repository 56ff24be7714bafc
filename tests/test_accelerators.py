"""Lowering for GPU and TPU, which needs no such device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.methods import METHODS
from tests.support import EXAMPLE_1, on_host, random_gaussian, random_tree


def assert_lowers(function, argument):
    with jax.enable_x64(False):
        narrow = jax.tree.map(lambda x: np.asarray(x, np.float32), argument)
        exported = jax.export.export(
            jax.jit(jax.value_and_grad(function)), platforms=["cuda", "tpu"]
        )(narrow)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("model", [fb.Gaussian, pytest.param(fb.LogNormal, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS)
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
