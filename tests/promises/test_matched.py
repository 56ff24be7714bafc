import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from tests.support import lognormal_moments, moments


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def all_alike(dim):
    return 0.4 + 0.6 * np.eye(dim)


def assert_same_moments(tree, mean, cov):
    ours, deviation = moments(tree), np.diag(cov) ** 0.5
    assert_allclose((ours[0] - mean) / deviation, 0, atol=1e-3)
    assert_allclose((ours[1] - cov) / np.outer(deviation, deviation), 0, atol=5e-3)


@pytest.mark.filterwarnings("ignore:.* rest on fewer")
def test_many_observed_variables_keep_their_correlations():
    rows = np.exp(np.random.default_rng(0).multivariate_normal([0] * 22, all_alike(22) / 4, 4000))
    tree = fb.quantize(fb.Paths(rows[:, None]), [60], "matched")
    assert_same_moments(tree, rows.mean(0), np.cov(rows.T, bias=True))


@pytest.mark.parametrize(
    ("dim", "branching"), [pytest.param(30, [80], marks=pytest.mark.slow), (15, [20, 4])]
)
@pytest.mark.slow
def test_many_lognormals_keep_their_correlations(dim, branching):
    prices = fb.geometric_brownian_motion(len(branching), [0.3] * dim, correlation=all_alike(dim))
    assert_same_moments(fb.quantize(prices, branching, "matched"), *lognormal_moments(prices))


def count(state, t, noise, levels):
    return state, (ndtr(noise[0]) > levels).sum().astype(float)


@pytest.mark.parametrize("rate", [0.1, 0.4, 2.0])
def test_counts_keep_their_variance_and_stay_whole(rate):
    levels = jnp.asarray(stats.poisson(rate).cdf(np.arange(12)))
    tree = fb.quantize(fb.StateSpace(count, 1, 0.0, args=(levels,)), [4], "matched")
    assert_allclose(np.hstack([x.ravel() for x in moments(tree)]), rate, rtol=5e-3)
    assert (np.asarray(tree.values) % 1 == 0).all()


def spike_of(state, t, noise, size, edge):
    return state, 50 + 5 * noise[0] + size * (noise[1] > edge)


def spike(state, t, noise):
    return spike_of(state, t, noise, 500, float(stats.norm.isf(0.01)))


@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.parametrize(("size", "chance"), [(150, 0.002), (500, 0.001), (500, 0.0005)])
def test_a_rarer_spike_is_not_replaced_by_wider_noise(size, chance):
    edge = float(stats.norm.isf(chance))
    tree = fb.quantize(fb.StateSpace(spike_of, 1, 0.0, 1, 2, (float(size), edge)), [4], "matched")
    values, probs = map(np.ravel, tree.scenarios())
    assert_allclose([values.max(), probs[values.argmax()]], [50 + size, chance], rtol=0.1)


def test_a_rare_spike_gets_a_node():
    tree = fb.quantize(fb.StateSpace(spike, 1, 0.0, noise_dim=2), [4], "matched")
    values, probs = map(np.ravel, tree.scenarios())
    assert_allclose([values.max(), probs[values.argmax()]], [550, 0.01], rtol=0.03)
