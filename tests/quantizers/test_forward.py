import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial import KDTree

import fbjax as fb
from fbjax.quantizers.lloyd.line import lloyd_max
from tests.support import figure_2, on_host, walk


@pytest.mark.parametrize(
    ("count", "error"), [(2, 0.36338023), (4, 0.11748185), (8, 0.03454776), (16, 0.00950101)]
)
def test_lloyd_max_errors(count, error):
    points, probs = lloyd_max(count, 2)
    assert_allclose(1 - probs @ points**2, error, atol=1e-8)


@pytest.mark.parametrize("count", [1, 2, 5, 100, 2000])
def test_order_1_points_are_their_cells_medians(count):
    points, probs = lloyd_max(count, 1)
    assert_allclose(stats.norm.cdf(points), np.cumsum(probs) - probs / 2, atol=1e-12)


@pytest.mark.parametrize(
    ("process", "branching", "distance"),
    [
        (figure_2(), [2] * 3, 0.894112),
        (figure_2(), [3] * 3, 0.646825),
        (figure_2(), [5] * 3, 0.419369),
        (walk(4), [3] * 4, 1.379036),
        pytest.param(walk(6), [3] * 6, 1.998413, marks=pytest.mark.slow),
        pytest.param(walk(6), [5, 4, 4, 3, 3, 1], 1.867580, marks=pytest.mark.slow),
    ],
)
def test_stagewise_distances(process, branching, distance):
    result = fb.nested_distance(process, fb.quantize(process, branching, "stagewise"))
    assert result.kind == "exact"
    assert_allclose(result.value, distance, atol=1e-6)


@pytest.mark.parametrize(
    ("process", "branching", "distance"),
    [
        (figure_2(1e4, np.float32), [5] * 3, 0.419369),
        (fb.Gaussian(np.float32([1e4]), np.float32([[1]])), [16], 0.00950101**0.5),
    ],
)
def test_float32_with_large_means(process, branching, distance):
    tree = fb.quantize(process, branching, "stagewise")
    result = fb.nested_distance(process, tree)
    assert tree.values.dtype == result.value.dtype == np.float32
    assert_allclose(result.value, distance, rtol=1e-3)


def test_sixteen_points_in_the_plane_match_the_published_grid():
    tree = on_host(fb.quantize(walk(1, 2), [16], "stagewise"))
    fresh = stats.qmc.MultivariateNormalQMC([0, 0], rng=0).random(2**18)
    distances, cells = KDTree(tree.values[0]).query(fresh)
    assert (distances**2).mean() < 0.2152 * 1.005
    assert_allclose(np.bincount(cells) / len(fresh), tree.probs[0], atol=2e-3)


def test_lognormal_both_ways():
    log = walk(2)
    process = fb.LogNormal(log.mean, np.asarray(log.cov) / 4)
    paper = on_host(fb.quantize(process, [3, 3], "stagewise", log_space=True))
    assert_allclose(paper.values[0, :3, 0], np.exp(lloyd_max(3, 2)[0] / 2))
    direct = on_host(fb.quantize(process, [3, 3], "stagewise"))
    values, probs = direct.scenarios()
    assert_allclose(probs @ values[..., 0], np.exp([1 / 8, 2 / 8]), rtol=2e-3)
    points = direct.values[0, :3, 0]
    edges = [0, *(points[1:] + points[:-1]) / 2, np.inf]
    centres = [
        stats.lognorm(0.5).expect(lb=edges[i], ub=edges[i + 1], conditional=True) for i in range(3)
    ]
    assert_allclose(points, centres, rtol=5e-3)
    in_logs = fb.nested_distance(process, paper, log_space=True)
    assert "log space" in str(in_logs)
    assert_allclose(in_logs.value, (3 * 0.19017404) ** 0.5 / 2, rtol=1e-6)


def test_monte_carlo_children_follow_the_conditional_law():
    for method in ("monte-carlo", "quasi-monte-carlo"):
        values, _ = on_host(fb.quantize(walk(2), [40, 50], method)).scenarios()
        steps = np.diff(values[..., 0]).ravel()
        assert stats.kstest(steps, "norm").pvalue > 0.001
        assert len(np.unique(steps)) > 1990


def test_bad_arguments():
    with pytest.raises(ValueError, match="2 stages but the process has 3"):
        fb.quantize(figure_2(), [2, 2])
    with pytest.raises(ValueError, match="Did you mean 'stagewise'"):
        fb.quantize(figure_2(), [2] * 3, "stage-wise")
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        fb.quantize(figure_2(), [2] * 3, order=3)
    with pytest.raises(ValueError, match="comparisons"):
        fb.quantize(walk(2), [400, 400], "forward-backward")
    with pytest.raises(ValueError, match="Unknown window"):
        fb.ForwardBackward(window="all")
    with pytest.raises(ValueError, match="NaN or infinite values at stage 1"):
        fb.quantize(fb.Simulator(lambda _, e: jax.numpy.log(e), 1), [20], "monte-carlo")
