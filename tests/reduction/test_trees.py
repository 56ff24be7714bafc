import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from fbjax.reduction.trees import improvements, initial_tree
from tests.support import on_host, random_tree

LARGE = fb.Topology([4, [3, 4, 2, 4], 3])
SMALL = fb.Topology([2, [2, 1], 2])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow(but="2")
def test_every_step_lowers_the_exact_distance(order):
    large = on_host(random_tree(0, LARGE, 2))
    start = initial_tree(large, SMALL, order, np.random.default_rng(0))
    fits = list(improvements(large, start, order))
    assert len(fits) > 1 and all(a.cost > b.cost for a, b in itertools.pairwise(fits))
    assert not np.allclose(fits[-1].tree.probs, start.probs)
    small = fb.quantize(large, SMALL, order=order)
    assert small.topology == SMALL and (small.root == large.root).all()
    assert (
        fb.nested_distance(large, small, order=order, solver="scipy").value ** order <= fits[0].cost
    )


def test_a_tree_comes_back_from_its_own_shape_and_from_copies_of_its_nodes():
    tree = random_tree(1, LARGE, 2)
    assert_array_equal(fb.quantize(tree, LARGE, scale="std").values, tree.values)
    assert_array_equal(fb.quantize(tree, fb.Budget(scenarios=50)).probs, tree.probs)
    doubled = fb.Tree.from_nodes(
        [-1, 0, 0, 0, 1, 1, 2, 2, 3],
        [1, 0.2, 0.3, 0.5, 0.1, 0.9, 0.1, 0.9, 1],
        [0, 1, 1, 5, 2, 3, 2, 3, 9],
    )
    small = fb.quantize(doubled, [2, [2, 1]])
    assert_allclose(fb.nested_distance(doubled, small).value, 0, atol=1e-7)


@pytest.mark.slow
def test_a_budget_and_too_many_branches():
    large = random_tree(2, LARGE, 2)
    assert 6 <= fb.quantize(large, fb.Budget(scenarios=8)).topology.scenarios <= 8
    with pytest.warns(UserWarning, match="too few distinct branches"):
        assert fb.quantize(large, [9, 1, 1]).topology.scenarios == 4


@pytest.mark.slow
def test_the_published_distance(inflows):
    large = fb.read_nodes(inflows[0].parents[1] / "reduction/tree-216.csv")
    assert float(fb.nested_distance(large, fb.quantize(large, [2, 2, 2]))) <= 6.5539
