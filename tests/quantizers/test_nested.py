import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.lloyd.line import lloyd_max
from tests.support import noise_beside_walk, random_gaussian, walk


@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize(("method", "distance"), [("nested", 3.5172), ("stagewise", 4.1972)])
def test_two_dimensional_example(angle, method, distance):
    process = noise_beside_walk(angle)
    result = fb.nested_distance(process, fb.quantize(process, [2] * 5, method))
    assert result.kind == "estimate" and result.stderr < 1e-3
    assert_allclose(result.value, distance, rtol=1e-3)


@pytest.mark.slow
def test_two_dimensional_example_as_a_simulator():
    def step(history, noise):
        return jnp.array([1.2 * noise[0], noise[1] + (history[-1, 1] if len(history) else 0)])

    tree = fb.quantize(fb.Simulator(step, 5, 2), [2] * 5, "nested")
    assert_allclose(fb.nested_distance(noise_beside_walk(), tree).value, 3.5172, rtol=0.005)


@pytest.mark.slow
def test_lognormal_example():
    process = fb.LogNormal(np.zeros(4), np.asarray(walk(4).cov) / 4)
    trees = [
        fb.quantize(process, [5] * 4, "stagewise", log_space=True),
        fb.quantize(process, [5] * 4, "nested"),
    ]
    paper, ours = (fb.nested_distance(process, tree, samples=2**22) for tree in trees)
    assert paper.kind == "upper bound"
    assert_allclose(paper.value, 1.242, rtol=0.01)
    assert ours.value / paper.value <= 0.80


def test_budget_on_the_random_walk():
    tree = fb.quantize(walk(6), fb.Budget(scenarios=729), "stagewise")
    assert tree.topology.scenarios <= 729
    assert fb.nested_distance(walk(6), tree).value < 1.85
    counts = tree.topology.branching[1]
    assert counts[len(counts) // 2] >= counts[0]


def optimal_cost(process, topology):
    """Σ P(node) · G_t · (the Lloyd–Max error of its children)."""
    weights, cost, reach = (np.linalg.cholesky(process.cov) ** 2).sum(0), 0, np.ones(1)
    for weight, counts in zip(weights, topology.branching, strict=True):
        laws = [lloyd_max(int(b), 2) for b in np.broadcast_to(counts, len(reach))]
        cost += weight * reach @ [1 - p @ z**2 for z, p in laws]
        reach = np.concatenate([r * p for r, (_, p) in zip(reach, laws, strict=True)])
    return cost


@pytest.mark.parametrize(("seed", "budget"), [(0, 1), (1, 2), (2, 7), (3, 24), (4, 60)])
@pytest.mark.slow(but="2-7")
def test_budget_is_never_worse_than_any_regular_tree(seed, budget):
    process = random_gaussian(seed, 3, 1)
    chosen = fb.Budget(scenarios=budget).topology(process)
    pairs = [
        (a, b) for a, b in itertools.product(range(1, budget + 1), repeat=2) if a * b <= budget
    ]
    best = min(optimal_cost(process, fb.Topology([a, b, budget // (a * b)])) for a, b in pairs)
    assert chosen.scenarios <= budget
    assert optimal_cost(process, chosen) <= best * (1 + 1e-12)


@pytest.mark.slow
def test_budget_in_two_dimensions():
    process = random_gaussian(0, 2, 2)

    def distance(branching):
        return fb.nested_distance(process, fb.quantize(process, branching, "nested")).value

    assert distance(fb.Budget(scenarios=12)) <= min(
        distance([b, 12 // b]) for b in (2, 3, 4, 6, 12)
    )


def test_budget_under_jit_says_what_to_do():
    with pytest.raises(ValueError, match=r"budget\.topology"):
        jax.jit(lambda process: fb.quantize(process, fb.Budget(scenarios=4)))(walk(2))
