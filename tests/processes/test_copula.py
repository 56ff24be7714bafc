import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from tests.support import KEY, on_host

CORRELATION = 0.7 ** abs(np.subtract.outer(range(3), range(3)))


def weather(count=2000):
    """Wind in [0, 1], a skewed price that can be negative, and solar that is 0 at stage 1."""
    scores = np.random.default_rng(0).multivariate_normal([0] * 3, CORRELATION, (count, 3))
    wind, price, sun = scores.swapaxes(0, 1)
    solar = stats.norm.cdf(sun) * [0, 1, 1]
    return np.stack([(0.4 + 0.4 * wind).clip(0, 1), 30 * np.exp(price) - 15, solar], axis=2)


def test_samples_have_the_observed_distributions_and_dependence():
    observed = weather()
    paths = np.asarray(fb.GaussianCopula.fit(observed).sample(KEY, 40_000))
    assert (paths.min(0) >= observed.min(0)).all() and (paths.max(0) <= observed.max(0)).all()
    assert not paths[:, 0, 2].any()
    assert_allclose((paths[..., 0] == 1).mean(0), (observed[..., 0] == 1).mean(0), atol=0.006)
    assert stats.ks_2samp(paths[:, 1, 1], observed[:, 1, 1]).statistic < 0.01
    spearman = 6 / np.pi * np.arcsin(CORRELATION / 2)
    assert_allclose(stats.spearmanr(paths[..., 1]).statistic, spearman, atol=0.04)


def test_weights_and_many_paths_keep_the_mean_and_the_atoms():
    observed, weights = weather(5000), np.random.default_rng(1).uniform(0.1, 3, 5000)
    table = np.asarray(fb.GaussianCopula.fit(fb.Paths(observed, weights)).quantiles)
    assert_allclose(table.mean(-1), np.average(observed, 0, weights), rtol=1e-9)
    assert (table[:, 0, 0] == 0).all() and (table[:, 0, -1] == 1).all()


@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.parametrize("method", ["matched", "nested"])
@pytest.mark.slow(but="matched")
def test_trees_stay_in_range(method):
    observed = weather(300)
    tree = on_host(fb.quantize(fb.GaussianCopula.fit(observed), [4, 2, 1], method, scale="std"))
    values, probs = tree.scenarios()
    assert (values >= observed.min(0)).all() and (values <= observed.max(0)).all()
    error = np.tensordot(probs, values, 1) - observed.mean(0)
    assert (abs(error) <= 0.03 * observed.std(0)).all()
    assert (values[..., 1] < 0).any() or method == "nested"


@pytest.mark.slow
def test_with_normal_quantiles_it_is_a_gaussian():
    levels = (np.arange(4096) + 0.5) / 4096
    process = fb.GaussianCopula(np.tile(stats.norm.ppf(levels), (3, 1)), CORRELATION)
    paths = np.asarray(process.conditional([1.3]).sample(KEY, 100_000))[..., 0]
    future = fb.Gaussian(np.zeros(3), CORRELATION).conditional([1.3])
    assert_allclose(paths.mean(0), future.mean[:, 0], atol=0.01)
    assert_allclose(np.cov(paths.T), future.cov, atol=0.015)
    slope = jax.grad(lambda x: process.conditional(x[None]).latent.mean[0, 0])(1.3)
    assert_allclose(slope, 0.7, rtol=0.01)


def test_bad_arguments():
    with pytest.raises(ValueError, match="must not decrease"):
        fb.GaussianCopula([[1.0, 0.0]], [[1.0]])
    with pytest.raises(ValueError, match="ones on its diagonal"):
        fb.GaussianCopula([[0.0, 1.0]], [[4.0]])
    with pytest.raises(ValueError, match="at least 2 paths"):
        fb.GaussianCopula.fit([[1.0, 2.0]])
