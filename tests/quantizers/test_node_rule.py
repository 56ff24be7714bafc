import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import UNEVEN_A, moments, on_host, random_gaussian


def around_the_mean(key, samples, weights, count, width=1.0):
    """Equally likely points on a line, with the mean and `width` times the deviations."""
    mean = weights @ samples
    deviation = jnp.sqrt(weights @ (samples - mean) ** 2)
    steps = np.arange(count) - (count - 1) / 2
    steps = steps / (steps.std() or 1)
    return mean + width * steps[:, None] * deviation, jnp.ones(count) / count


@pytest.mark.parametrize("scale", [None, "std"])
def test_a_rule_sees_each_nodes_law_in_the_users_units(scale):
    def positive_part(*problem):
        values, probs = around_the_mean(*problem)
        return jnp.maximum(values, 1.0), probs  # which no shift or scale would leave alone

    gaussian = random_gaussian(0, 3, 2)
    process = fb.Gaussian(gaussian.mean + 50, 9 * gaussian.cov)
    tree = on_host(fb.quantize(process, UNEVEN_A, fb.NodeRule(positive_part), scale=scale))
    assert tree.topology == UNEVEN_A
    future, (mean, cov) = (
        process.conditional(tree.values[:1, 0]),
        moments(tree.subtree(1, 0).cut(1)),
    )
    assert_allclose(mean, future.mean[0], atol=0.01)
    assert_allclose(np.diag(cov), np.diag(future.cov)[:2], rtol=0.01)


def test_jit_vmap_and_grad_pass_through_its_args():
    def variance(width):
        rule = fb.NodeRule(around_the_mean, args=(width,))
        values, probs = fb.quantize(fb.random_walk(2), [2, [3, 2]], rule).scenarios()
        return probs @ values[:, 1, 0] ** 2

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(variance)))(np.array([0.5, 2.0]))
    assert_allclose([values, slopes], [[0.5, 8], [2, 8]], rtol=0.01)
    assert_allclose(jax.grad(variance)(2.0), slopes[1])


def test_each_node_has_a_key_of_its_own_and_globals_are_read_afresh():
    def drawn(key, samples, weights, count):
        return shift + jax.random.normal(key, (count, 1)), jnp.ones(count) / count

    shift, rule = 0.0, fb.NodeRule(drawn)
    first = fb.quantize(fb.random_walk(2), [2, 2], rule)
    shift = 10.0
    second = fb.quantize(fb.random_walk(2), [2, 2], rule)
    assert len(np.unique(first.values[first.mask])) == 6
    assert_allclose(second.values[first.mask], first.values[first.mask] + 10)


@pytest.mark.filterwarnings("ignore:.*fewer than 5 paths")
@pytest.mark.parametrize("scale", [None, "std"])
def test_observed_paths_give_it_their_own_values_and_weights(scale):
    rng = np.random.default_rng(0)
    values, weights = 100 + 5 * rng.normal(size=(200, 3, 2)).cumsum(1), rng.uniform(0, 2, 200)
    tree = fb.quantize(
        fb.Paths(values, weights), UNEVEN_A, fb.NodeRule(around_the_mean), scale=scale
    )
    mean, cov = moments(tree.cut(1))
    assert_allclose(mean, np.average(values[:, 0], 0, weights))
    assert_allclose(np.diag(cov), np.average((values[:, 0] - mean) ** 2, 0, weights))
    assert tree.topology == UNEVEN_A


@pytest.mark.parametrize("observed", [False, True])
def test_algorithm_1_starts_from_it(observed):
    process, rule = fb.random_walk(2, start=7.0), fb.NodeRule(around_the_mean, args=(0.3,))
    source = fb.Paths(process.sample(0, 500)) if observed else process
    start, moved = (fb.quantize(source, [3, 3], x) for x in (rule, fb.ForwardBackward(start=rule)))
    assert fb.path_distortion(source, moved).value < 0.8 * fb.path_distortion(source, start).value


def test_it_runs_in_a_sweep(tmp_path):
    def distance(key, width):
        process, rule = fb.random_walk(1), fb.NodeRule(around_the_mean, args=(width,))
        return {"d": fb.nested_distance(process, fb.quantize(process, [2], rule, key=key)).value}

    table = fb.sweep({"grid": {"width": [0.5, 1.0]}}, tmp_path, function=distance)
    exact = np.sqrt(1 + table["width"] ** 2 - 2 * table["width"] * np.sqrt(2 / np.pi))
    assert_allclose(table["d"], exact, rtol=0.01)


@pytest.mark.parametrize(
    "source", [fb.random_walk(1), fb.Paths(np.arange(20.0)[:, None])], ids=["process", "paths"]
)
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (jnp.zeros((2, 1)), "must return a pair"),
        ((jnp.arange(2.0), jnp.ones(2) / 2), r"shaped \(2, 1\).*not \(2,\) and \(2,\)"),
        ((jnp.eye(2, 1), jnp.ones(3) / 3), r"probabilities shaped \(2,\)"),
        ((jnp.eye(2, 1), jnp.array([0.5, 0.454])), "stage 1.*sum to 0.954"),
        ((jnp.eye(2, 1), jnp.array([1.5, -0.5])), "least is -0.5"),
        ((jnp.eye(2, 1), jnp.array([1.0, jnp.nan])), "sum to nan"),
        ((jnp.eye(2, 1) * jnp.nan, jnp.ones(2) / 2), "NaN or infinite values at stage 1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fewer than 5 paths")
def test_a_bad_result_is_named(source, result, message):
    with pytest.raises(ValueError, match=message):
        fb.quantize(source, [2], fb.NodeRule(lambda *_: result))


def test_under_jit_bad_probabilities_become_nan():
    rule = fb.NodeRule(lambda *_: (jnp.eye(2, 1), jnp.array([0.5, 0.454])))
    assert np.isnan(jax.jit(lambda p: fb.quantize(p, [2], rule))(fb.random_walk(1)).probs).all()


def test_numpy_in_a_rule_is_named():
    rule = fb.NodeRule(lambda key, samples, weights, count: (np.sort(samples)[:1], np.ones(1)))
    with pytest.raises(ValueError, match=r"The rule passes .* to NumPy.*use jax\.numpy"):
        fb.quantize(fb.random_walk(1), [1], rule)
