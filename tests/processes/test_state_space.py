import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import KEY, hidden_regime, walk


def walking(state, t, noise, deviation):
    state = state + deviation * noise
    return state, state


@pytest.mark.parametrize("method", ["stagewise", "nested"])
@pytest.mark.slow(but="nested")
def test_a_walk_gets_its_optimal_tree(method):
    process = fb.StateSpace(walking, 4, 0, args=(1.0,))
    tree = fb.quantize(process, [3] * 4, method)
    assert_allclose(fb.nested_distance(walk(4), tree).value, 1.379036, rtol=2e-3)
    assert_allclose(fb.nested_distance(process, tree).value, 1.379036, rtol=3e-3)


@pytest.mark.parametrize("method", ["stagewise", "nested"])
@pytest.mark.slow(but="nested")
def test_a_hidden_regime_keeps_the_mean_and_the_distance_says_what_it_assumes(method):
    process = fb.StateSpace(hidden_regime, 6, (0.0, 0), noise_dim=2)
    tree = fb.quantize(process, [3, 3, 2, 1, 1, 1], method)
    switch = jax.scipy.stats.norm.cdf(-1.0)
    drift = (1 - (1 - 2 * switch) ** np.arange(1, 7)) / 2
    values, probs = tree.scenarios()
    assert_allclose(probs @ values[..., 0], np.cumsum(drift), atol=0.1)
    assert "upper bound if the state is observed" in str(fb.nested_distance(process, tree))


def test_the_stage_indexes_a_profile():
    profile = jnp.array([5.0, 7, 2])
    process = fb.StateSpace(lambda state, t, noise: (state, profile[t] + 0 * noise), 3, ())
    assert_allclose(process.sample(KEY, 1)[0, :, 0], profile)


@pytest.mark.parametrize("method", ["stagewise", pytest.param("nested", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_gradient_of_a_scaled_walk(method):
    @jax.jit
    @jax.value_and_grad
    def second_moment(deviation):
        process = fb.StateSpace(walking, 2, 0, args=(deviation,))
        values, probs = fb.quantize(process, [3, 3], method).scenarios()
        return probs @ (values**2).sum((1, 2))

    moment, slope = second_moment(2.0)
    assert_allclose(slope, 2 * moment / 2.0, rtol=0.02)
