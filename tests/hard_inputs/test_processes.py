"""Smooth covariances, rare extremes, discrete laws and careless step functions, in float32."""

import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fbjax as fb
from fbjax.quantizers.methods import METHODS
from tests.support import KEY, on_host

OPTIMISING = ["stagewise", "forward-backward", "nested"]
STAGES = np.arange(24)
SMOOTH = 100 * np.exp(-(np.subtract.outer(STAGES, STAGES) ** 2) / 200)


def smooth(dtype, mean=0.0):
    return fb.Gaussian(np.full(24, mean, dtype), SMOOTH.astype(dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow(but="plain-float32")
def test_a_nearly_singular_covariance_is_reproduced(dtype, run):
    def measure(process):
        mean_path = fb.quantize(process, [1] * 24)
        return process.sample(KEY, 20_000), fb.nested_distance(process, mean_path).value

    paths, distance = run(measure)(smooth(dtype))
    assert_allclose(np.cov(np.asarray(paths)[..., 0].T), SMOOTH, atol=4)
    assert_allclose(distance, 2400**0.5, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_its_conditional_laws_add_up_to_it(dtype):
    process = smooth(dtype, 1000)
    paths = np.asarray(process.sample(KEY, 400))
    futures = [process.conditional(path[:8]) for path in paths]
    misses = paths[:, 8:, 0] - np.array([future.mean[:, 0] for future in futures])
    variance = np.diag(futures[0].cov)
    assert (variance < 100).all()
    assert_allclose(misses.std(0), variance**0.5, rtol=0.15)


def test_its_mixture_and_its_lipschitz_constants():
    mixture = fb.GaussianMixture([0.5, 0.5], [smooth(np.float32, m) for m in (-5, 5)])
    assert_allclose(np.std(mixture.sample(KEY, 5000), axis=0), 125**0.5, rtol=0.04)
    with pytest.warns(UserWarning, match="From stage 4 on.*float32 cannot tell"):
        constants = fb.bounds.lipschitz_constants(smooth(np.float32))
    truth = [np.linalg.norm(np.linalg.solve(SMOOTH[:k, :k], SMOOTH[:k, k])) for k in (1, 2)]
    assert_allclose(constants[1:3], truth, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*fewer than 5 paths")
@pytest.mark.parametrize("method", OPTIMISING)
@pytest.mark.slow(but="nested")
def test_two_extreme_paths_in_ten_thousand_are_kept_for_every_key(method):
    values = 50 + 10 * np.random.default_rng(0).normal(size=(10_000, 2))
    values[[17, 9001]] = 9000
    for seed in range(10):
        paths = fb.Paths(np.float32(values))
        tree = on_host(fb.quantize(paths, [5, 2], method, key=jax.random.key(seed)))
        assert_allclose([tree.values[0, 4, 0], tree.probs[0, 4]], [9000, 2e-4], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*fewer than 5 paths")
@pytest.mark.parametrize("method", METHODS)
def test_weighted_paths_come_back_from_as_many_branches(method):
    values, weights = np.float32([40, 50, 60, 9000]), [0.3, 0.4, 0.2999, 0.0001]
    paths = fb.Paths(np.column_stack([values, -values]), weights)
    scenarios, probs = fb.quantize(paths, [4, 1], method).scenarios()
    assert_array_equal(scenarios, paths.values)
    assert_allclose(probs, weights, rtol=1e-6)


def jumping(history, noise):
    return 50 + 10 * noise[0] + jnp.where(noise[1] > stats.norm.isf(1e-4), 9000, 0)


@pytest.mark.parametrize("method", ["stagewise", "nested"])
@pytest.mark.slow(but="nested")
def test_a_jump_of_one_in_ten_thousand_is_found_for_every_key(method):
    process = fb.Simulator(jumping, 1, noise_dim=2, dtype=np.float32)
    for seed in range(8):
        tree = on_host(fb.quantize(process, [5], method, key=jax.random.key(seed)))
        assert_allclose(tree.values[0, 4, 0], 9050, atol=10)
        assert_allclose(tree.probs[0, 4], 1e-4, rtol=0.3)


def test_a_mixture_reaches_its_rare_far_component_and_its_atoms():
    far = fb.GaussianMixture(
        [1 - 1e-3, 1e-3], [fb.Gaussian(np.float32([m]), np.float32([[1]])) for m in (0, 1e5)]
    )
    draws = np.asarray(far.sample(KEY, 200_000)).ravel()
    assert stats.kstest(draws[draws > 10] - 1e5, "norm").pvalue > 0.001
    atoms = fb.GaussianMixture(
        [0.1, 0.9], [fb.Gaussian(np.float32([m]), np.float32([[0]])) for m in (0, 1)]
    )
    assert set(np.asarray(atoms.sample(KEY, 1000)).ravel()) == {0, 1}


def on_or_off(history, noise):
    return jnp.where(noise < stats.norm.ppf(0.1), 0.0, 1.0)


@pytest.mark.parametrize("order", [2, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", OPTIMISING)
def test_a_discrete_law_is_its_own_tree(method, order):
    process = fb.Simulator(on_or_off, 3, dtype=np.float32)
    values, probs = on_host(fb.quantize(process, [3, 3, 2], method, order=order)).scenarios()
    assert set(values.ravel()) == {0, 1} and probs.min() > 0
    pattern = (values[..., 0] @ [4, 2, 1]).astype(int)
    law = np.kron(np.kron([0.1, 0.9], [0.1, 0.9]), [0.1, 0.9])
    assert_allclose(np.bincount(pattern, probs), law, atol=1e-3)


class Model:
    level, profile = 50.0, np.zeros(2)

    def step(self, history, noise):
        return self.level + jnp.asarray(self.profile)[len(history)] + noise

    def state_step(self, state, t, noise):
        return state, self.level + jnp.asarray(self.profile)[t] + noise


@pytest.mark.parametrize(
    "build", [lambda m: fb.Simulator(m.step, 2), lambda m: fb.StateSpace(m.state_step, 2, ())]
)
def test_a_changed_attribute_changes_the_tree(build):
    def means():
        return fb.quantize(build(model), [1, 1], "stagewise").values.ravel()

    model = Model()
    assert_allclose(means(), [50, 50])
    model.level = 80.0
    assert_allclose(means(), [80, 80])
    model.profile = np.array([1.0, 2.0])
    assert_allclose(means(), [81, 82])


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "value",
    [
        lambda noise: np.random.normal(),
        lambda noise: float(np.random.rand() < 1e-3),
        lambda noise: random.gauss(0, 1),
        lambda noise: GENERATOR.normal(size=1),
        lambda noise: np.exp(noise),
        lambda noise: math.exp(noise[0]),
        lambda noise: 1.0 if noise[0] > 0 else 0.0,
        lambda noise: [0.0, 1.0][(noise[0] > 0).astype(int)],
    ],
)
def test_numpy_in_a_step_gets_the_jax_form(value):
    for process in (
        fb.Simulator(lambda history, noise: value(noise), 2),
        fb.StateSpace(lambda state, t, noise: (state, value(noise)), 2, 0.0),
    ):
        with pytest.raises(ValueError, match=r"jnp\.exp.*fb\.Paths"):
            fb.quantize(process, [2, 2])


def test_stagewise_means_drift_because_a_mean_is_fed_back_as_history():
    process = fb.LogNormal(np.zeros(2), [[1, 0.5], [0.5, 1]])
    stagewise, nested = (fb.quantize(process, [1, 1], m).values.ravel() for m in OPTIMISING[::2])
    # E[X₂ | X₁ = x] = √x · exp(3/8), here at x = E X₁ = exp(1/2).
    assert_allclose(stagewise, np.exp([1 / 2, 1 / 4 + 3 / 8]), rtol=1e-3)
    assert_allclose(nested, np.exp([1 / 2, 1 / 2]), rtol=3e-3)


def test_more_noise_dimensions_than_sobol_tabulates():
    process = fb.Simulator(lambda _, noise: noise[-2:].sum(), 1, noise_dim=21_300)
    tree = fb.quantize(process, [64], "quasi-monte-carlo")
    assert_allclose(np.var(tree.values), 2, rtol=0.2)


def test_a_step_may_fail_only_far_out():
    def square_root(history, noise, shift):
        return jnp.sqrt(shift + noise)

    tree = fb.quantize(fb.Simulator(square_root, 2, args=(4.5,)), [5, 5], "stagewise")
    assert np.isfinite(tree.values).all()
    with pytest.raises(ValueError, match="NaN or infinite values at stage 1"):
        fb.quantize(fb.Simulator(square_root, 2, args=(2.0,)), [5, 5], "nested")
