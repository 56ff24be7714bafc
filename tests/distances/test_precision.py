import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import fbjax as fb
from fbjax.distances.process_to_tree import sampled_score
from fbjax.distances.result import estimate, supported_digits

PROCESS = fb.geometric_brownian_motion(3, 0.4)


@pytest.mark.parametrize("score", [fb.nested_distance, fb.path_distortion])
def test_a_score_is_as_precise_as_asked(score):
    tree = fb.quantize(PROCESS, [3, 3, 2], "quasi-monte-carlo")
    rough, fine = (score(PROCESS, tree, precision=share) for share in (0.05, 0.002))
    assert fine.stderr <= 0.002 * fine.value < rough.stderr <= 0.05 * rough.value
    assert_allclose(rough.value, fine.value, atol=4 * rough.stderr)


def test_an_error_that_does_not_fall_warns():
    with pytest.warns(UserWarning, match="stays above 0.100%"):
        sampled_score(lambda n: estimate(1.0, 0.1 + 1 / n, 1, "estimate", "score"), None, 0.001)


def test_precision_is_refused_where_it_cannot_choose():
    tree = fb.quantize(PROCESS, [3, 3, 2], "quasi-monte-carlo")
    with pytest.raises(ValueError, match="either samples or precision"):
        fb.path_distortion(PROCESS, tree, samples=64, precision=0.1)
    with pytest.raises(ValueError, match="share of the score"):
        fb.path_distortion(PROCESS, tree, precision=3)
    with pytest.raises(ValueError, match="Give samples"):
        jax.jit(lambda tree: fb.path_distortion(PROCESS, tree, precision=0.1))(tree)


def test_only_the_digits_that_the_error_supports_are_printed():
    assert supported_digits(45788.53, 69.2) == ("45789", "69")
    assert supported_digits(45788.53, 692) == ("45790", "690")
    assert supported_digits(0.123456, 0.00213) == ("0.1235", "0.0021")


@pytest.mark.parametrize("unit", [1e-15, 1e-10, 1e12, 1e17])
def test_float32_gives_the_same_score_and_error_in_any_unit(unit):
    def in_units(size):
        process = fb.LogNormal(np.log(np.float32([size])), np.float32([[0.09]]))
        values = np.float32([0, 0.7, 1, 1.5]) * np.float32(size)
        tree = fb.Tree.from_nodes([-1, 0, 0, 0], np.float32([1, 0.3, 0.5, 0.2]), values)
        paths = np.float32(size) * np.float32([[0.6], [0.9], [1.2], [2]])
        scores = fb.nested_distance(process, tree, precision=0.003), fb.tracking_error(paths, tree)
        return [[float(score.value) / size, float(score.stderr) / size] for score in scores]

    assert_allclose(in_units(unit), in_units(1), rtol=0.02)


def heavy_tailed(deviation):
    """A lognormal of one stage, and three nodes whose cells differ greatly in width."""
    process = fb.LogNormal(jnp.zeros(1, deviation.dtype), deviation[None, None] ** 2)
    values = jnp.exp(1.5 * jnp.array([0, -1.1, 0.1, 1.4], deviation.dtype))
    return process, fb.Tree.from_nodes([-1, 0, 0, 0], np.float32([1, 0.25, 0.5, 0.25]), values)


def test_a_heavy_tail_leaves_the_derivative_finite_and_near_the_closed_form():
    def exact(deviation):
        edges = ndtri(np.array([0, 0.25, 0.75, 1]))
        partial_means = np.exp(deviation**2 / 2) * np.diff(ndtr(edges - deviation))
        values = np.exp(1.5 * np.array([-1.1, 0.1, 1.4]))
        squares = np.exp(2 * deviation**2) + values**2 @ [0.25, 0.5, 0.25]
        return np.sqrt(squares - 2 * values @ partial_means)

    slope = jax.jit(jax.grad(lambda x: fb.nested_distance(*heavy_tailed(x)).value))
    assert_allclose(slope(jnp.float32(1.5)), (exact(1.501) - exact(1.499)) / 0.002, rtol=0.1)


def test_a_score_that_rests_on_a_few_paths_warns():
    with pytest.warns(UserWarning, match="A few extreme paths"):
        fb.path_distortion(*heavy_tailed(jnp.float32(3)))
