import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb


def scores(pull, stages, count, seed=0):
    cov = pull ** abs(np.subtract.outer(range(stages), range(stages)))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(stages), cov, count)


def sampled(process, key=0):
    return np.asarray(process.sample(key, 300_000))[..., 0]


@pytest.mark.parametrize(("pull", "edge"), [(0.8, 1.645), (-0.6, 0.0), (0.95, -1.0)])
def test_a_copula_keeps_the_correlation_of_events(pull, edge):
    events = (scores(pull, 2, 20_000) > edge).astype(float)
    found = np.corrcoef(sampled(fb.GaussianCopula.fit(events)).T)
    assert_allclose(found, np.corrcoef(events.T), atol=0.015)


@pytest.mark.parametrize("history", [[0.0], [0.0, 0.0, 0.0]])
def test_a_copula_given_dry_days_agrees_with_its_samples(history):
    process = fb.GaussianCopula.fit(10 * np.maximum(scores(0.9, 5, 3000) - 0.496, 0))
    paths, given = sampled(process), sampled(process.conditional(history), key=1)
    later = paths[~paths[:, : len(history)].any(1), len(history) :]
    assert_allclose((given > 0).mean(0), (later > 0).mean(0), atol=0.004)
    assert_allclose(given.mean(0), later.mean(0), rtol=0.05)


def test_a_history_beyond_the_data_warns():
    process = fb.GaussianCopula.fit(np.minimum(100 + 10 * scores(0.9, 2, 200), [124, 200]))
    with pytest.warns(UserWarning, match="160 at stage 1 is beyond the copula's range"):
        process.conditional([160.0])


@pytest.mark.parametrize(
    ("model", "values", "fault"),
    [
        (fb.Gaussian, np.maximum(scores(0.8, 6, 300), 0), "turn negative"),
        (fb.Gaussian, np.random.default_rng(0).poisson(0.4, (300, 6)), "turn negative"),
        (fb.Gaussian, np.minimum(scores(0.8, 6, 300), 0), "outside the observed"),
        (fb.LogNormal, np.random.default_rng(0).gamma(0.6, 44, (300, 6)), "have the mean"),
    ],
)
def test_a_poor_fit_names_a_model_that_suits(model, values, fault):
    with pytest.warns(UserWarning, match=f"{fault}.*fb.GaussianCopula.fit"):
        model.fit(values)
    paths = sampled(fb.GaussianCopula.fit(values))
    assert values.min() <= paths.min() and paths.max() <= values.max()
    assert_allclose([paths.mean(), paths.std()], [values.mean(), values.std()], rtol=0.02)


@pytest.mark.parametrize("count", [5, 30, 1000])
def test_the_right_model_is_silent(count):
    for seed in range(5):
        values = scores(0.9, 12, count, seed)
        assert (
            fb.Gaussian.fit(100 + 10 * values).stages == fb.LogNormal.fit(np.exp(values / 2)).stages
        )


@pytest.mark.filterwarnings("ignore:The fitted")
@pytest.mark.parametrize(
    "use", [fb.Gaussian.fit, fb.GaussianCopula.fit, lambda paths: fb.quantize(paths, [1] * 5)]
)
def test_windows_of_a_drifting_series_warn_and_their_changes_do_not(use):
    changes = np.random.default_rng(0).normal(0.1, 1, (200, 5))
    with pytest.warns(UserWarning, match="drifting series.*fb.forecast"):
        use(fb.Paths(20 + changes.cumsum().reshape(200, 5)))
    use(fb.Paths(changes))


def test_one_heavy_path_does_not_inflate_the_variance():
    paths = fb.Paths([[0.0], [10.0], [-10.0]], [0.9, 0.05, 0.05])
    assert 10 <= fb.Gaussian.fit(paths).cov[0, 0] <= 15
