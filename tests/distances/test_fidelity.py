import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from fbjax.distances.observed import energy_score
from tests.support import KEY, UNEVEN_A, on_host, random_gaussian, random_tree


def test_every_column_against_a_direct_computation():
    process, tree = random_gaussian(0, 3, 2), on_host(random_tree(1, UNEVEN_A, 2))
    table = fb.fidelity(process, tree).to_frame()
    values, probs = tree.scenarios()
    flat, cov = values.reshape(len(probs), -1), np.asarray(process.cov)
    ours, stages = np.cov(flat.T, aweights=probs, bias=True), table.iloc[:-2]
    assert_allclose(stages.mean_error, probs @ flat - np.ravel(process.mean), atol=1e-12)
    assert_allclose(stages.variance_kept, np.diag(ours) / np.diag(cov))
    errors = np.subtract(*(c / np.sqrt(np.outer(np.diag(c), np.diag(c))) for c in (ours, cov)))
    assert_allclose(stages.variable_correlation_error.iloc[2], errors[2, 3])
    assert_allclose(stages.stage_correlation_error.iloc[5], max(errors[5, :4], key=abs))
    low = stats.norm.ppf(0.05, np.ravel(process.mean), np.sqrt(np.diag(cov)))
    assert_allclose(stages.lower_tail, probs @ (flat < low))
    high = stats.norm.ppf(0.95, process.mean[:, 1].sum(), np.sqrt(cov[1::2, 1::2].sum()))
    total = table.loc["total", "variable 2"]
    assert_allclose(total.upper_tail, probs @ (values[..., 1].sum(1) > high))
    assert_allclose(total.deviation**2, cov[1::2, 1::2].sum(), rtol=2e-3)


def test_a_law_keeps_all_of_itself_even_with_atoms_and_constants():
    tree = on_host(random_tree(2, UNEVEN_A, 2, awkward=True))
    values, probs = tree.scenarios()
    table = fb.fidelity(fb.Paths(values[probs > 0], probs[probs > 0]), tree).to_frame()
    assert_allclose(table[["lower_tail", "upper_tail"]], 0.05)
    assert_allclose(table.variance_kept, 1)
    assert_allclose(table.filter(like="error"), 0, atol=1e-12)


@pytest.mark.parametrize("kind", ["lognormal", "mixture", "autoregression"])
@pytest.mark.slow(but="lognormal")
def test_closed_moments_agree_with_samples(kind):
    gaussians = [random_gaussian(seed, 3, 2) for seed in (0, 1)]
    process = {
        "lognormal": fb.LogNormal(gaussians[0].mean, gaussians[0].cov / 10),
        "mixture": fb.GaussianMixture([0.3, 0.7], gaussians),
        "autoregression": fb.autoregression(3, [[0.5, 0.4], [-0.3, 0.9]], noise_cov=[1, 2]),
    }[kind]
    tree = random_tree(1, UNEVEN_A, 2)
    sampled = fb.fidelity(fb.Paths(process.sample(KEY, 100_000)), tree).to_frame()
    closed = fb.fidelity(process, tree).to_frame()
    assert_allclose(closed.deviation, sampled.deviation, rtol=0.02)
    assert_allclose(*(abs(t.filter(like="correlation")) for t in (closed, sampled)), atol=0.02)


def test_it_names_the_remedies(tmp_path):
    process = fb.random_walk(2, noise_cov=[2000.0**2, 30.0**2])
    report = fb.fidelity(process, fb.quantize(process, [3, 3]))
    assert 'method="matched"' in str(report) and 'scale="std"' in str(report)
    assert "matched" not in str(fb.fidelity(process, fb.quantize(process, [9, 9], "matched")))
    report.plot().savefig(tmp_path / "fidelity.png")
    with pytest.raises(ValueError, match="2 stages of 2 variables, but the tree has 1 of 2"):
        fb.fidelity(process, fb.quantize(process, [3, 3]).cut(1))


def test_the_energy_score_prefers_the_right_spread():
    process = fb.random_walk(1)
    paths = fb.Paths(stats.norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000))
    fine, flat = (energy_score(paths, fb.quantize(process, [b])) for b in (200, 1))
    assert_allclose([fine.value, flat.value], [np.pi**-0.5, (2 / np.pi) ** 0.5], rtol=1e-3)
