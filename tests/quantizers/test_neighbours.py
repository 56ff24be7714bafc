"""Nodes that start from typical ones must do as well as those that start afresh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.lloyd import clustering
from fbjax.quantizers.lloyd.iteration import quantize_cloud
from tests.support import on_host

UNEVEN = fb.Topology([16, 16, np.resize([3, 4, 1, 6], 256)])


def pair(volatility=0.3):
    return fb.geometric_brownian_motion(3, volatility * jnp.array([1, 0.7]))


def rare_regime(history, noise):
    """After a rare high value the next is one of three far clusters, which no typical node sees."""
    last = history[-1, 0] if len(history) else 0.0
    clusters = 30 * ((noise[1] > 0.5) + 2.0 * (noise[1] > 2)) + noise[0]
    return jnp.where(last > 2.2, clusters, noise[0])


def last_stage_errors(process, tree):
    """Each parent's mean squared error on fresh samples of its own law."""
    noise, tree = np.random.default_rng(0).normal(size=(20_000, 2)), on_host(tree)
    paths = tree.scenarios()[0]
    step = jax.jit(jax.vmap(process.step, (None, 0)))
    families = (paths[tree.pred[1] == parent] for parent in range(tree.topology.widths[1]))
    return np.array(
        [((np.asarray(step(x[0, :2], noise)) - x[:, 2]) ** 2).min(0).mean() for x in families]
    )


def afresh(monkeypatch):
    monkeypatch.setattr(clustering, "first_crowded_stage", lambda topology: topology.stages)


def test_nodes_of_a_rare_regime_lose_nothing(monkeypatch):
    process = fb.Simulator(rare_regime, 3, noise_dim=2)
    errors = last_stage_errors(process, fb.quantize(process, UNEVEN, "stagewise"))
    afresh(monkeypatch)
    expected = last_stage_errors(process, fb.quantize(process, UNEVEN, "stagewise"))
    assert expected.max() > 100 and (errors < 1.03 * expected).all()
    assert_allclose(errors.mean(), expected.mean(), rtol=0.005)


def test_a_useless_neighbour_leaves_a_discrete_law_exact():
    values = np.random.default_rng(0).choice([0.1, 7.3, 1e4], (512, 1), p=[0.7, 0.28, 0.02])
    problem = (values[:, None], values, np.full(512, 1 / 512), np.ones(3, bool), 2, 8)
    split = quantize_cloud(np.uint32(0), *problem, starts=np.arange(1024).reshape(2, 512) % 3)
    assert split.values.ravel().tolist() == [0.1, 7.3, 1e4]


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_nested_tree_is_as_close(order, monkeypatch):
    def distance():
        tree = fb.quantize(pair(), UNEVEN, order=order)
        return float(fb.nested_distance(pair(), tree, order=order, samples=2**15))

    borrowed = distance()
    afresh(monkeypatch)
    assert borrowed < 1.005 * distance()


@pytest.mark.slow
def test_the_gradient_matches_differences():
    @jax.jit
    @jax.value_and_grad
    def spread(volatility, key):
        values, probs = fb.quantize(pair(volatility), UNEVEN, "stagewise", key=key).scenarios()
        return probs @ ((values[:, 2] - values[:, 1]) ** 2).sum(1)

    keys = map(jax.random.key, range(8))  # one key's differences are off by up to 12%
    pairs = [(spread(0.3, k)[1], (spread(0.32, k)[0] - spread(0.28, k)[0]) / 0.04) for k in keys]
    assert_allclose(*np.mean(pairs, axis=0), rtol=0.03)
