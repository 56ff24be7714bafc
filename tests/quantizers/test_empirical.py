import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.methods import METHODS
from tests.support import on_host, walk

RNG = np.random.default_rng(0)
WALKS = fb.Paths(RNG.normal(size=(20_000, 2)).cumsum(1), stage_names=["a", "b"])


@pytest.mark.parametrize("method", METHODS)
def test_many_paths_give_the_process_tree(method):
    tree = fb.quantize(WALKS, [3, 3], method)
    assert tree.stage_names == ("a", "b") and tree.topology.scenarios == 9
    distance = fb.nested_distance(walk(2), tree).value
    assert distance < (1.6 if "monte-carlo" in method else 1.04 * (3 * 0.19017404) ** 0.5)


def test_backward_step_lowers_path_distortion():
    before, after = (
        fb.path_distortion(WALKS, fb.quantize(WALKS, [3, 3], m))
        for m in ("stagewise", "forward-backward")
    )
    assert after.value < before.value


def test_structure_and_weights_come_from_the_paths():
    paths = fb.Paths([[0, 1], [0, 3], [10, 20], [10, 20]], [1, 3, 2, 2])
    with pytest.warns(UserWarning, match="fewer than 5 paths and only 3 of the 9"):
        tree = on_host(fb.quantize(paths, [3, 3], "stagewise"))
    values, probs = tree.scenarios()
    assert values[..., 0].tolist() == [[0, 1], [0, 3], [10, 20]]
    assert_allclose(probs, [1 / 8, 3 / 8, 1 / 2])
    assert fb.tracking_error(paths, tree).value == 0


def test_nested_splits_on_what_lasts():
    noise = RNG.normal(size=(5000, 4, 2))
    paths = fb.Paths(np.stack([1.2 * noise[..., 0], noise[..., 1].cumsum(1)], axis=2))
    tree = on_host(fb.quantize(paths, [2, 1, 1, 1], "nested"))
    spread = np.abs(tree.values[0, 0] - tree.values[0, 1])
    assert spread[1] > 1.5 and spread[0] < 0.3


def test_order_1_takes_medians():
    paths = fb.Paths([[0.0], [1], [2], [3], [100]])
    assert_allclose(fb.quantize(paths, [1], "stagewise", order=1).values[0, 0, 0], 2, atol=1e-3)
