"""Seeded properties over hard inputs. FBJAX_CASES sets the number of cases for each test."""

import dataclasses
import os

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import EXAMPLE_1, on_host, random_tree

CASES = int(os.environ.get("FBJAX_CASES", 12))
pytestmark = [
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
    pytest.mark.filterwarnings("ignore:.*(fewer than 5 paths|scenarios asked for)"),
]


def for_all_cases(check):
    failures = []
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        try:
            check(rng, 10 ** rng.uniform(-6, 9))
        except (AssertionError, ValueError, RuntimeError, UserWarning) as error:
            failures.append(f"seed {seed}: {error}")
    assert not failures, f"{len(failures)} of {CASES} cases failed. " + "\n".join(failures[:3])


def awkward_tree(rng, scale, dtype):
    """With ties, zero probabilities far away, and sometimes an outlier."""
    tree = on_host(random_tree(int(rng.integers(2**31)), EXAMPLE_1, 2, awkward=rng.random() < 0.5))
    values = np.where((tree.mask & (tree.probs == 0))[..., None], 1e6, tree.values)
    values[1, rng.integers(10)] *= rng.choice([1, 1e4])
    arrays = (x.astype(dtype) for x in (scale * values, tree.probs, 0 * tree.root))
    return fb.Tree(*arrays, tree.topology)


def test_a_gaussian_keeps_its_variance_at_any_conditioning(dtype):
    def check(rng, scale):
        directions = np.linalg.qr(rng.normal(size=(12, 12)))[0]
        spectrum = np.geomspace(1, 10 ** -rng.uniform(0, 16), 12) * (rng.random(12) < 0.9)
        cov = (scale**2 * (directions * spectrum) @ directions.T).astype(dtype)
        process = fb.Gaussian(np.zeros((6, 2), dtype), (cov + cov.T) / 2)
        point = fb.Gaussian(np.zeros((6, 2), dtype), np.zeros_like(cov))
        assert_allclose(process.conditional(np.zeros((0, 2))).cov, cov, atol=1e-4 * cov.max())
        for other in (point, fb.quantize(process, [1] * 6)):
            assert_allclose(fb.nested_distance(process, other).value ** 2, cov.trace(), rtol=1e-3)

    for_all_cases(check)


def test_a_process_tree_scales_and_shifts(dtype):
    def check(rng, scale):
        factor, shift = rng.normal(size=(2, 2)) / 3, rng.normal() * 100

        def score(process):
            return fb.quantize(process, [3, 2], "stagewise").scenarios()

        cov, zero = (factor @ factor.T + 0.01 * np.eye(2)).astype(dtype), np.zeros(2, dtype)
        plain = score(fb.Gaussian(zero, cov))
        moved = score(fb.Gaussian(zero + dtype(scale * shift), dtype(scale**2) * cov))
        assert_allclose(moved[0] / scale - shift, plain[0], atol=1e-3)
        plain, moved = (score(fb.LogNormal(zero + dtype(np.log(s)), cov)) for s in (1, scale))
        assert_allclose(moved[0] / scale, plain[0], rtol=0.01)
        assert_allclose(moved[1], plain[1], atol=0.005)

    for_all_cases(check)


def test_every_path_counts_with_its_weight(dtype):
    def check(rng, scale):
        count = int(rng.choice([3, 40, 5000]))
        values = rng.normal(size=(count, 2, 2))
        values = values.round() if rng.random() < 0.5 else values
        values[0] = 1e4
        weights = 10 ** rng.uniform(-2, 0, count)
        paths = fb.Paths((scale * (values + rng.normal() * 100)).astype(dtype), weights)
        method = rng.choice(["stagewise", "nested"])
        tree = on_host(fb.quantize(paths, [3, 2], method, key=jax.random.key(count)))
        scenarios, probs = tree.scenarios()
        mean = np.tensordot(paths.weights, paths.values, 1)
        assert_allclose(np.tensordot(probs, scenarios, 1), mean, atol=0.01 * scale)
        assert fb.tracking_error(paths, tree).value < 3 * scale

    for_all_cases(check)


@pytest.mark.filterwarnings("ignore:The fitted Gaussian is far")
def test_a_fit_scales_and_shifts(dtype):
    def check(rng, scale):
        values = rng.normal(size=(int(rng.integers(4, 60)), 4, 2)).cumsum(1)
        values[0] *= rng.choice([1, 100])
        values[:, 0, 0] = 1
        plain, shift = fb.Gaussian.fit(values), rng.normal() * 10
        moved = fb.Gaussian.fit((scale * (values + shift)).astype(dtype))
        assert_allclose(moved.mean / scale - shift, plain.mean, atol=1e-4)
        assert_allclose(moved.cov / scale**2, plain.cov, atol=1e-3 * plain.cov.max())

    for_all_cases(check)


def by_pot(a, b):
    def laws(tree):
        values, probs = np.asarray(tree.values, float), np.asarray(tree.probs, float)
        parts = [slice(0, 3), slice(3, 7), slice(7, 10)]
        later = [(values[1, part], probs[1, part] / probs[1, part].sum()) for part in parts]
        return (values[0, :3], probs[0, :3] / probs[0, :3].sum()), later

    def cost(ours, theirs, later=0):
        (x, p), (y, q) = ours, theirs
        costs = (((x[:, None] - y) ** 2).sum(2) + later) * np.outer(p > 0, q > 0)
        return ot.emd2(p, q, costs / (costs.max() or 1)) * costs.max()

    (first_a, later_a), (first_b, later_b) = laws(a), laws(b)
    return cost(first_a, first_b, np.array([[cost(x, y) for y in later_b] for x in later_a])) ** 0.5


@pytest.mark.slow(but="float32")
def test_a_distance_that_claims_to_converge_is_right(dtype):
    def check(rng, scale):
        a, b = (awkward_tree(rng, scale, dtype) for _ in range(2))
        truth = by_pot(a, b)
        assert_allclose(fb.nested_distance(a, b).value, truth, rtol=1e-4)
        bracket = sinkhorn(a, b)
        assert bracket.lower <= truth * (1 + 1e-4) and truth * (1 - 1e-4) <= bracket.upper
        assert not bracket.converged or bracket.value <= 1.0101 * truth

    sinkhorn = jax.jit(lambda a, b: fb.nested_distance(a, b, solver="sinkhorn"))
    for_all_cases(check)


def test_highs_finds_the_quantiles_at_any_scale_and_rarity(dtype):
    def check(rng, scale):
        tree = awkward_tree(rng, scale, dtype)
        probs = tree.probs.copy()
        probs[0, :3] *= [1, 10 ** -rng.uniform(0, 20), 1]
        probs[0, :3] /= probs[0, :3].sum()
        tree = dataclasses.replace(tree, probs=probs)
        problem = fb.inventory.Problem(
            rng.uniform(1.1, 4), rng.uniform(0, 0.99), allow_returns=True
        )
        ours, theirs = (fb.inventory.solve(problem, tree, solver=s) for s in ("highs", "quantile"))
        assert_allclose(ours.orders, theirs.orders, rtol=1e-4, atol=1e-4 * scale)

    for_all_cases(check)
