import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb


def persistent(seed, count, pull, deviation, stages=24):
    lags = np.abs(np.subtract.outer(np.arange(stages), np.arange(stages)))
    factor = np.linalg.cholesky(deviation**2 * pull**lags)
    return np.random.default_rng(seed).normal(size=(count, stages)) @ factor.T


def change_deviation(process):
    change = np.diff(np.eye(process.stages), axis=0)
    return np.sqrt(np.diag(change @ np.asarray(process.cov) @ change.T).mean())


def neighbours(process):
    cov = np.asarray(process.cov)
    return np.diag(cov, 1) / np.sqrt(np.diag(cov)[1:] * np.diag(cov)[:-1])


@pytest.mark.parametrize("count", [30, 100, 365])
def test_a_persistent_process_keeps_its_small_changes(count):
    for seed in range(10):
        process = fb.Gaussian.fit(np.float32(persistent(seed, count, 0.995, 100)))
        assert_allclose(change_deviation(process), 10, rtol=0.15)


@pytest.mark.filterwarnings("ignore:The fitted Gaussian is far")
def test_one_extreme_path_leaves_the_correlation():
    paths = 50 + persistent(0, 365, 0.92, 10)
    paths[17] = 3000
    assert neighbours(fb.Gaussian.fit(paths)).min() > 0.9


@pytest.mark.filterwarnings("ignore:The fitted Gaussian is far")
def test_one_extreme_value_leaves_the_other_stages_alone():
    paths = 50 + persistent(0, 365, 0.92, 10)
    paths[17, 5] = 3000
    assert_allclose(np.delete(neighbours(fb.Gaussian.fit(paths)), [4, 5]), 0.92, atol=0.04)


def test_noise_gets_no_dependence_and_constants_no_variance():
    paths = np.random.default_rng(0).normal(size=(20, 12, 2))
    paths[:, :3, 1] = 0.1
    cov = np.asarray(fb.Gaussian.fit(paths).cov)
    assert_allclose(np.diag(cov), paths.var(0, ddof=1).ravel(), atol=1e-12)
    assert not cov[[1, 3, 5]].any() and np.abs(cov - np.diag(np.diag(cov))).max() < 0.3


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_very_few_paths_give_a_process(count):
    paths = persistent(count, count, 0.9, 1, stages=6)
    assert_allclose(np.diag(fb.Gaussian.fit(paths).cov), paths.var(0, ddof=1))


def test_a_given_shrinkage_scales_the_correlations():
    paths = persistent(0, 30, 0.9, 2, stages=4)
    sample = np.cov(paths.T)
    expected = 0.7 * sample + 0.3 * np.diag(np.diag(sample))
    assert_allclose(fb.Gaussian.fit(paths, shrinkage=0.3).cov, expected)


def test_held_out_inflows_are_likelier_than_under_any_shrinkage_toward_zero(inflows):
    logs = np.log(fb.read_paths(*inflows).values)

    def likelihood(shrinkage):
        total = 0
        for held in np.array_split(np.random.default_rng(0).permutation(len(logs)), 8):
            fit = fb.Gaussian.fit(np.delete(logs, held, 0), shrinkage=shrinkage)
            law = stats.multivariate_normal(np.ravel(fit.mean), fit.cov)
            total += law.logpdf(logs[held].reshape(len(held), -1)).sum()
        return total / len(logs)

    assert likelihood(None) > max(map(likelihood, (0.05, 0.1113, 0.2, 0.3, 0.5)))
