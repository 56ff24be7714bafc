import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.trees.twins import twins_differ_later, with_twins_merged
from tests.support import UNEVEN_B, foresight, on_host, random_tree


def solar(count=400):
    """Two dark stages, three with sun, and a dark one."""
    clouds = np.random.default_rng(0).normal(size=(count, 6)).cumsum(1)
    return np.float32([0, 0, 10, 40, 20, 0]) / (1 + np.exp(clouds / 2))


@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.parametrize("method", ["matched", "monte-carlo"])
@pytest.mark.slow(but="monte")
def test_branches_wait_for_the_sun(method):
    with pytest.warns(UserWarning, match="constant at stages 1, 2, .* Branching is postponed"):
        tree = fb.quantize(fb.GaussianCopula.fit(solar()), [3, 1, 2, 2, 1, 1], method)
    assert tree.topology.branching == [1, 1, 6, 2, 1, 1] and foresight(tree) == 0


@pytest.mark.parametrize("method", ["matched", "nested"])
@pytest.mark.parametrize("budget", [fb.Budget(scenarios=30), fb.Budget(nodes=80)], ids=repr)
@pytest.mark.slow(but="matched")
def test_a_budget_spends_nothing_in_the_dark(budget, method):
    values = solar()
    topology = budget.topology(fb.Gaussian(values.mean(0), np.cov(values.T)), method)
    assert [topology.branching[t] for t in (0, 1, 5)] == [1, 1, 1]
    spent = topology.scenarios if budget.scenarios else 1 + sum(topology.widths)
    assert 0.8 <= spent / (budget.scenarios or budget.nodes) <= 1


def test_dry_siblings_become_one_node():
    rain = np.maximum(np.random.default_rng(0).normal(size=(500, 2)).cumsum(1) - 0.5, 0)
    with pytest.warns(UserWarning, match="Siblings of equal value at stage 1"):
        tree = fb.quantize(fb.GaussianCopula.fit(rain), [8, 2], "quasi-monte-carlo")
    assert foresight(tree) == 0 and (np.asarray(tree.values)[0, tree.mask[0]] == 0).sum() == 1


@pytest.mark.parametrize("seed", range(20))
def test_merging_keeps_the_law_of_the_scenarios(seed):
    def law(tree):
        paths, probs = tree.scenarios()
        distinct, which = np.unique(paths + 0.0, axis=0, return_inverse=True)
        return distinct, np.bincount(which.ravel(), probs)

    tree = on_host(random_tree(seed, UNEVEN_B, 1 + seed % 2, awkward=True))
    merged = with_twins_merged(tree)
    assert foresight(merged) == 0 and not twins_differ_later(merged)
    assert twins_differ_later(tree) or foresight(tree) == 0
    for ours, theirs in zip(law(merged), law(tree), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
