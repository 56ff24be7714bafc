import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import KEY, lognormal_moments, moments, on_host, random_gaussian

quiet = pytest.mark.filterwarnings("ignore:The matched tree misses")


def children_of(tree, t, node):
    below = on_host(tree).subtree(t, node).cut(1)
    return moments(below)


@pytest.mark.parametrize(
    ("dim", "branching"),
    [
        (1, [3, 2, 1, 1]),
        (1, [3, [3, 1, 2]]),
        (2, [5, [2, 3, 1, 4, 2], 1]),
        (3, [4, 2, 2, 1]),
        (3, [4, 4]),
    ],
)
@pytest.mark.slow(but="branching[02]")
def test_a_gaussian_keeps_its_mean_and_covariance(dim, branching):
    process = random_gaussian(dim, len(branching), dim)
    mean, cov = moments(fb.quantize(process, branching, "matched"))
    assert_allclose(mean, np.ravel(process.mean), atol=1e-9)
    assert_allclose(cov, process.cov, atol=1e-7)


def test_a_scalar_gaussian_gets_the_lloyd_max_points_at_unit_variance():
    tree = fb.quantize(fb.random_walk(1), [4], "matched")
    expected = np.array([-1.510, -0.4528, 0.4528, 1.510]) / np.sqrt(1 - 0.11748185)
    assert_allclose(tree.values[0, :, 0], expected, atol=1e-3)


@pytest.mark.slow
def test_it_stays_closer_than_a_sampled_tree():
    process = random_gaussian(0, 3, 2)
    nested, matched, sampled = (
        float(fb.nested_distance(process, fb.quantize(process, [4, 4, 4], method)))
        for method in ("nested", "matched", "quasi-monte-carlo")
    )
    assert nested < matched < 1.15 * nested < sampled


def test_conditional_moments_match_where_children_outnumber_variables():
    gaussian = random_gaussian(1, 2, 2)
    tree = fb.quantize(gaussian, [5, [3, 2, 1, 4, 2]], "matched")
    for node in (0, 3):
        future = gaussian.conditional(tree.values[:1, node])
        mean, cov = children_of(tree, 1, node)
        assert_allclose(mean, future.mean[0], atol=1e-9)
        assert_allclose(cov, future.cov, atol=1e-9)
    prices = fb.geometric_brownian_motion(2, [0.2, 0.5], correlation=[[1, 0.6], [0.6, 1]])
    tree = fb.quantize(prices, [3, 4], "matched")
    expected = lognormal_moments(prices.conditional(tree.values[:1, 2]))
    for ours, theirs in zip(children_of(tree, 1, 2), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The matched tree misses the conditional")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow(but="float32")
def test_a_lognormal_matches_in_its_own_units(dtype):
    gaussian = random_gaussian(2, 4, 2)
    process = fb.LogNormal(
        np.asarray(gaussian.mean, dtype) + 8, np.asarray(gaussian.cov, dtype) / 4
    )
    tree = on_host(fb.quantize(process, [4, 3, 2, 1], "matched"))
    (mean, cov), (true_mean, true_cov) = moments(tree), lognormal_moments(process)
    scale = np.sqrt(np.outer(np.diag(true_cov), np.diag(true_cov)))
    assert tree.values.dtype == dtype and (tree.values[tree.mask] > 0).all()
    assert_allclose(mean, true_mean, rtol=2e-5)
    assert_allclose(cov / scale, true_cov / scale, atol=1e-4)


def test_probabilities_move_where_values_cannot():
    skewed = fb.geometric_brownian_motion(2, 1.0)  # equal odds would need a negative value
    tree = on_host(fb.quantize(skewed, [2, 2], "matched"))
    assert (tree.values[tree.mask] > 0).all()
    assert_allclose(moments(tree)[1], lognormal_moments(skewed)[1], rtol=1e-6)
    outage = fb.Simulator(lambda history, noise: (noise > 1.2816).astype(float), 2)
    values, probs = on_host(fb.quantize(outage, [2, 2], "matched")).scenarios()
    assert values[..., 0].tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert_allclose(probs, [0.81, 0.09, 0.09, 0.01], atol=1e-3)


def test_it_says_what_it_could_not_match():
    process = random_gaussian(0, 2, 3)
    with pytest.warns(UserWarning, match="correlations of stages 1.*has 2 of the 4 nodes") as seen:
        mean, cov = moments(fb.quantize(process, [2, 3], "matched"))
    assert seen[0].filename == __file__
    assert_allclose(mean, np.ravel(process.mean), atol=1e-9)
    assert_allclose(np.diag(cov), np.diag(process.cov), rtol=1e-7)
    with pytest.warns(UserWarning, match="variances of stages 1, 2, by up to 100%"):
        fb.quantize(fb.random_walk(2), [1, 3], "matched")


@quiet
def test_few_scenarios_keep_the_variance_over_a_long_horizon():
    cov = moments(fb.quantize(fb.random_walk(30), [2, 2, 2] + [1] * 27, "matched"))[1]
    assert_allclose(np.diag(cov), np.arange(1, 31), rtol=1e-7)
    assert_allclose(np.diag(cov, 1), np.arange(1, 30), rtol=1e-5)


@pytest.mark.slow
def test_known_and_duplicated_values():
    cov = np.kron([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]], np.ones((2, 2))) / 10
    process = fb.LogNormal(np.ones((3, 2)), cov)
    mean, found = moments(fb.quantize(process, [1, 9, 1], "matched"))
    assert_allclose(mean, lognormal_moments(process)[0], rtol=1e-8)
    assert_allclose(found, lognormal_moments(process)[1], atol=1e-5)


def test_observed_paths_keep_their_moments_and_their_range():
    rng = np.random.default_rng(0)
    values = (0.4 + 0.25 * rng.normal(size=(600, 3, 2)).cumsum(1)).clip(0, 1) * [1, 500]
    weights = rng.uniform(0.5, 2, 600)
    tree = on_host(fb.quantize(fb.Paths(values, weights), [5, 3, 1], "matched", scale="std"))
    flat, (mean, cov) = values.reshape(600, -1), moments(tree)
    assert_allclose(mean, np.average(flat, 0, weights), rtol=1e-8)
    deviations = np.outer(flat.std(0), flat.std(0))
    assert_allclose((cov - np.cov(flat.T, aweights=weights, bias=True)) / deviations, 0, atol=2e-3)
    assert tree.values.min() >= 0 and (tree.values.max((0, 1)) <= [1, 500]).all()


@pytest.mark.parametrize(
    ("family", "branching"),
    [
        (lambda r: fb.autoregression(3, r), [3, [2, 1, 3], 1]),
        (lambda r: fb.geometric_brownian_motion(3, r / 2), [3, 2, 1]),
        pytest.param(
            lambda r: fb.geometric_brownian_motion(2, r * jnp.array([0.3, 0.5])),
            [3, 2],
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow(but="branching0")
def test_jit_vmap_and_grad(family, branching):
    def second_moment(r):
        values, probs = fb.quantize(family(r), branching, "matched").scenarios()
        return probs @ (values.sum(1) ** 2).sum(1)

    def exact(r):
        process = family(r)
        gaussian = isinstance(process, fb.Gaussian)
        mean, cov = (
            (np.ravel(process.mean), process.cov) if gaussian else lognormal_moments(process)
        )
        same_variable = np.kron(np.ones((process.stages,) * 2), np.eye(process.dim))
        return ((cov + np.outer(mean, mean)) * same_variable).sum()

    points = np.array([0.4, 0.7])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(second_moment)))(points)
    assert_allclose(values, [exact(r) for r in points], rtol=1e-6)
    assert_allclose(slopes, [(exact(r + 1e-5) - exact(r - 1e-5)) / 2e-5 for r in points], rtol=1e-3)


@quiet
@pytest.mark.slow
def test_a_staged_tree_is_the_plain_one():
    process = random_gaussian(3, 3, 2)

    def build(process):
        return fb.quantize(process, [3, [2, 1, 3], 1], "matched", key=KEY)

    assert_allclose(jax.jit(build)(process).values, build(process).values, atol=1e-5)


@pytest.mark.slow
def test_a_budget_leaves_room_for_the_covariances():
    process = fb.autoregression(4, 0.1, noise_cov=[1.0, 1e-4, 1e-4])
    for budget in (fb.Budget(scenarios=24), fb.Budget(nodes=50)):
        tree = fb.quantize(process, budget, "matched")
        assert tree.topology.scenarios <= 24 or 1 + sum(tree.topology.widths) <= 50
        assert_allclose(moments(tree)[1], process.cov, atol=1e-8)


@quiet
@pytest.mark.slow
def test_inflows_keep_their_droughts(inflows):
    process = fb.LogNormal.fit(fb.read_paths(*inflows), shrinkage=0.1113)
    tree = on_host(fb.quantize(process, [4, 3, 2, 2, 2, 2] + [1] * 6, "matched"))
    (mean, cov), (true_mean, true_cov) = moments(tree), lognormal_moments(process)
    assert_allclose(mean, true_mean, rtol=1e-6)
    assert_allclose(np.diag(cov), np.diag(true_cov), rtol=1e-6)
    values, probs = tree.scenarios()
    edge = np.quantile(np.asarray(process.sample(KEY, 100_000)).sum((1, 2)), 0.05)
    assert 0.03 < probs @ (values.sum((1, 2)) < edge) < 0.07


@pytest.mark.parametrize("level", [1.5e6, 1e7])
def test_a_miss_from_rounding_names_the_precision(level):
    process = fb.Gaussian(np.full((2, 2), level, np.float32), np.float32(np.eye(4) + 1) / 2)
    with pytest.warns(UserWarning, match="too small for float32"):
        fb.quantize(process, [4, 3], "matched")


def test_a_miss_at_one_rare_node_says_that_the_stages_match():
    def count(total, t, noise):
        total = total + jnp.where(noise[0] > 2.5, 1.0, 0.0)
        return total, total

    process, chance = fb.StateSpace(count, 3, 0.0), 0.00621
    with pytest.warns(UserWarning, match="misses the conditional .* Whole stages are matched"):
        tree = on_host(fb.quantize(process, [2, 2, 2], "matched"))
    assert_allclose(np.diag(moments(tree)[1]), chance * (1 - chance) * np.arange(1, 4), rtol=0.02)
    assert_allclose(fb.quantize(process, [2, 2, 2]).to_nodes()[1][2::2], chance, rtol=0.01)
