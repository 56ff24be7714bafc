import jax
import pytest
from numpy.testing import assert_allclose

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
