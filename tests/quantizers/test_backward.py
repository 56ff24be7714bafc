import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb
from fbjax.processes.base import dynamics_of
from fbjax.quantizers.algorithm1.backward import Descent, Origins, backward_pass
from fbjax.quantizers.algorithm1.descent import Updates, descend
from fbjax.quantizers.algorithm1.subtree import Subtree, project
from fbjax.traversal.information import parent_beliefs
from tests.support import EXAMPLE_1, UNEVEN_B, figure_2, on_host, random_gaussian, random_tree, walk


def subtree_of(scenarios, pred):
    return Subtree(jnp.asarray(scenarios), pred.T, *(np.ones(n, bool) for n in pred.T.shape))


def test_projection_is_the_dense_projector_of_example_1():
    pred = EXAMPLE_1.pred
    a = np.array(
        [np.eye(10)[i] - np.eye(10)[i + 1] for i in range(9) if pred[0, i] == pred[0, i + 1]]
    )
    dense = np.eye(10) - a.T @ np.linalg.inv(a @ a.T) @ a
    rows = np.random.default_rng(0).normal(size=(10, 2, 3))
    projected = jax.jit(project)(rows, subtree_of(rows, pred))
    assert_allclose(projected[:, 0], dense @ rows[:, 0])
    assert_allclose(projected[:, 1], rows[:, 1])


def algorithm_1(z, pred, samples, order, step, moving):
    """The paper's iteration, a sample and a scenario at a time."""
    z = z.copy()
    for k, xi in enumerate(samples, 1):
        i = np.argmin(
            [
                sum(np.linalg.norm(u - v) ** order for u, v in zip(path, xi, strict=True))
                for path in z
            ]
        )
        gradient = np.array([2 * d if order == 2 else d / np.linalg.norm(d) for d in z[i] - xi])
        for t in range(moving):
            sharing = [j for j in range(len(z)) if pred[t, j] == pred[t, i]]
            for j in sharing:
                z[j, t] -= step(k, gradient) / len(sharing) * gradient[t]
    return z


@pytest.mark.parametrize(
    ("order", "window", "rule", "step"),
    [
        (2, "full", "diminishing", lambda k, g: 1 / (2 * k**0.75)),
        (1, "full", "diminishing", lambda k, g: 1 / (2 * k**0.75)),
        (2, "stage", "harmonic", lambda k, g: 1 / (2 * k)),
        (2, "full", "polyak", lambda k, g: 1 / (k * (g**2).sum())),
        (2, "full", "damped", lambda k, g: 1 / (2 * (k + 100) ** 0.75)),
        (2, "full", lambda count: 0.1 / (count + 2), lambda k, g: 0.1 / (k + 1)),
        (2, "full", optax.sgd(0.05), lambda k, g: 0.05),
    ],
)
def test_batch_size_one_is_the_papers_iteration(order, window, rule, step):
    tree = on_host(random_tree(0, UNEVEN_B, 2))
    start, samples = tree.scenarios()[0], np.random.default_rng(1).normal(size=(500, 3, 2))
    moving = 1 if window == "stage" else 3

    @jax.jit
    def run(samples):
        def draw(k, n):
            return jax.lax.dynamic_slice_in_dim(samples, k, n)

        subtree = subtree_of(start, tree.pred)
        run = Updates(draw, 203, 1, order, np.arange(3) < moving)
        return [descend(subtree, run, rule, differentiable) for differentiable in (True, False)]

    expected = algorithm_1(start, tree.pred, samples[:203], order, step, moving)
    assert_allclose(run(samples), [expected] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("window", "branching"),
    [
        ("pair", [2, 2, 2]),
        pytest.param("pair", [3, 2, 2, 2], marks=pytest.mark.slow),
        pytest.param("full", [2, 3, 2], marks=pytest.mark.slow),
    ],
)
def test_one_subtree_of_a_gaussian_stands_for_all(window, branching):
    process = random_gaussian(0, len(branching), 2)
    descent, stages = Descent(2048, window, "damped", None, 2), range(len(branching) - 1)
    start, dynamics = on_host(fb.quantize(process, branching, "stagewise")), dynamics_of(process)
    origins = Origins(dynamics, *parent_beliefs(dynamics, start, tuple(stages)))
    shortcut, general = (
        backward_pass(start, origins, stages, np.uint32(3), descent, translates)
        for translates in (True, False)
    )
    assert np.abs(general.values - start.values).max() > 0.01
    assert_allclose(shortcut.values, general.values, atol=1e-9)
    assert_allclose(shortcut.probs, general.probs, atol=1e-12)


@pytest.mark.parametrize(
    ("process", "branching", "order"),
    [
        (walk(3), [5] * 3, 2),
        pytest.param(random_gaussian(5, 2, 2), EXAMPLE_1, 1, marks=pytest.mark.slow),
    ],
)
def test_path_distortion_falls_on_fresh_samples(process, branching, order):
    trees = [
        fb.quantize(process, branching, m, order=order) for m in ("stagewise", "forward-backward")
    ]
    before, after = (fb.path_distortion(process, tree, order=order) for tree in trees)
    assert after.upper < before.lower


def test_nested_distance_rises_and_the_key_decides_the_tree():
    process = figure_2()
    a, b, c = (
        fb.quantize(process, [5] * 3, "forward-backward", key=jax.random.key(k)) for k in (1, 1, 2)
    )
    assert_array_equal(a.values, b.values)
    assert not np.array_equal(a.values, c.values)
    assert 0.419369 < fb.nested_distance(process, a).value < 0.45


def test_cells_without_samples_stay_alive():
    start = on_host(fb.quantize(walk(2), [6, 6], "stagewise"))
    tree = on_host(fb.quantize(walk(2), [6, 6], fb.ForwardBackward(samples=4, step="diminishing")))
    probs = tree.scenarios()[1]
    assert probs.min() > 0 and np.isclose(probs.sum(), 1)
    untouched = tree.values[1, :, 0] == start.values[1, :, 0]
    assert untouched.sum() >= 32


@pytest.mark.parametrize(
    "optimiser",
    [optax.polyak_sgd(0.2), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["polyak", "lbfgs"],
)
def test_optimisers_that_need_the_cost(optimiser):
    tree = on_host(random_tree(0, EXAMPLE_1, 2))
    start, samples = tree.scenarios()[0], np.random.default_rng(1).normal(size=(256, 2, 2))
    run = Updates(lambda *_: jnp.asarray(samples), 40, 256, 2, np.ones(2, bool))
    moved = jax.jit(lambda subtree: descend(subtree, run, optimiser))(subtree_of(start, tree.pred))

    def cost(z):
        return ((samples[:, None] - np.asarray(z)) ** 2).sum((2, 3)).min(1).mean()

    assert cost(moved) < 0.8 * cost(start)
    assert_allclose(moved[:3, 0], np.tile(moved[0, 0], (3, 1)))


def test_probabilities_of_a_wide_window_sum_to_one_in_float32():
    with jax.enable_x64(False):
        tree = fb.quantize(fb.random_walk(2), [30, 30], fb.ForwardBackward(samples=4096))
    probs = np.asarray(tree.probs, float)
    assert_allclose([probs[0, :30].sum(), *probs[1].reshape(30, 30).sum(1)], 1, rtol=5e-7)
