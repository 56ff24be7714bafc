import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def unit_walk(level, t, noise):
    return (level + noise[0],) * 2


def spiky(spiking, t, noise):
    spiking = jnp.where(ndtr(noise[1]) < jnp.where(spiking, 0.9, 0.002), 1.0, 0.0)
    return spiking, jnp.where(spiking, 80 + 10 * noise[0], 40 + 5 * noise[0])


def rain(cloud, t, noise):
    cloud = 0.9 * cloud + 0.8 * noise[0]
    return cloud, jnp.maximum(cloud - 0.5, 0)


def next_values(process, history):
    return np.asarray(process.conditional(history).sample(0, 100_000), float)[:, 0, 0]


@pytest.mark.parametrize("history", [[120, 121], [100, 60], [95, 95.5]])
def test_a_walk_goes_on_from_a_surprise(history):
    values = next_values(fb.StateSpace(unit_walk, 3, 100.0), history)
    assert_allclose([values.mean(), values.std()], [history[-1], 1], atol=0.02)


@pytest.mark.parametrize("price", [80, 120, 58, 40])
def test_a_spike_is_weighed_by_bayes_rule(price):
    odds = 0.002 * stats.norm.pdf(price, 80, 10) / (0.998 * stats.norm.pdf(price, 40, 5))
    spike_next = (0.9 * odds + 0.002) / (1 + odds)
    process = fb.StateSpace(spiky, 2, 0.0, noise_dim=2)
    assert_allclose(next_values(process, [price]).mean(), 40 + 40 * spike_next, atol=0.6)


def test_a_value_at_a_bound_stands_for_all_states_beyond_it():
    process = fb.StateSpace(rain, 2, 0.0)
    paths = np.asarray(process.sample(1, 400_000))[..., 0]
    assert_allclose(next_values(process, [0]).mean(), paths[paths[:, 0] == 0, 1].mean(), rtol=0.1)


def test_an_impossible_history_warns():
    with pytest.warns(UserWarning, match="cannot explain stage 1"):
        fb.StateSpace(rain, 2, 0.0).conditional([-3.0])
