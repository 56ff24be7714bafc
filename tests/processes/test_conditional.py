import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import KEY, pull_back

SEASON = jnp.array([0.0, 3.0, -2.0, 5.0])


def seasonal(level, t, noise, pull):
    level = pull * level + noise[0]
    return level, SEASON[t] + level


def noisy_level(level, t, noise):
    return level + noise[0], level + noise[0] + noise[1]


def assert_same_law(process, gaussian, tolerance):
    paths = np.asarray(process.sample(KEY, 100_000))[..., 0]
    assert_allclose(paths.mean(0), gaussian.mean[:, 0], atol=tolerance)
    assert_allclose(np.cov(paths.T), gaussian.cov, atol=2 * tolerance)


def test_a_simulator_continues_its_history():
    future = fb.Simulator(pull_back, 4, args=(0.8,)).conditional([1.0]).conditional([2.0])
    assert_same_law(future, fb.autoregression(2, 0.8, start=2.0), 0.02)


def test_a_state_space_resumes_at_the_right_stage():
    process = fb.StateSpace(seasonal, 4, 0.0, args=(0.5,))
    truth = fb.Gaussian(SEASON, fb.autoregression(4, 0.5).cov).conditional([1.0, 4.5])
    assert_same_law(process.conditional([1.0, 4.5]), truth, 0.02)
    assert_same_law(process.conditional([1.0]).conditional([4.5]), truth, 0.02)


def test_a_hidden_state_stays_uncertain():
    joint = fb.Gaussian(np.zeros(4), np.asarray(fb.random_walk(4).cov) + np.eye(4))
    future = fb.StateSpace(noisy_level, 4, 0.0, noise_dim=2).conditional([1.0, 2.0])
    assert_same_law(future, joint.conditional([1.0, 2.0]), 0.03)


@pytest.mark.filterwarnings("ignore:The matched tree misses")
@pytest.mark.parametrize(
    "process",
    [
        fb.geometric_brownian_motion(3, 0.2),
        fb.GaussianCopula.fit(np.random.default_rng(0).gamma(2, size=(50, 3)).cumsum(1)),
        fb.GaussianMixture([0.5, 0.5], [fb.random_walk(3), fb.random_walk(3, drift=1)]),
        fb.StateSpace(seasonal, 3, 0.0, args=(0.5,)),
        fb.Simulator(pull_back, 3, args=(0.8,)),
    ],
    ids=lambda process: type(process).__name__,
)
@pytest.mark.slow(but="LogNormal")
def test_new_values_compile_nothing(process, caplog):
    first = fb.quantize(process.conditional([1.0]), [3, 1], "matched")
    with jax.log_compiles():
        second = fb.quantize(process.conditional([1.7]), [3, 1], "matched")
    # The second start is a fallback, which compiles once, when it is first needed.
    assert set(re.findall(r"Compiling jit\((\w+)", caplog.text)) <= {"_cells", "_by_node"}
    assert not np.array_equal(first.values, second.values)
