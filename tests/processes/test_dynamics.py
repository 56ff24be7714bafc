"""Each process's step, belief and outlook, against dense linear algebra and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.processes.base import dynamics_of
from fbjax.processes.dynamics import belief_after
from fbjax.processes.gaussians.covariance import cholesky
from tests.support import KEY, pull_back, random_gaussian

RNG = np.random.default_rng(0)
VAR = fb.autoregression(
    4, RNG.normal(size=(2, 2, 2)) / 2, noise_cov=[[0.1, 0.03], [0.03, 0.2]], start=[1, 2]
)
DENSE = random_gaussian(0, 4, 2)
PROCESSES = {
    "dense": DENSE,
    "markov": VAR,
    "lognormal": fb.LogNormal(VAR.mean, VAR.cov),
    "mixture": fb.GaussianMixture([0.3, 0.7], [DENSE, random_gaussian(1, 4, 2)]),
}


@jax.jit
def futures(dynamics, history, noise):
    """The outlook after the first noise, and paths that share that noise."""
    belief, t = belief_after(dynamics, history, len(history)), jnp.int32(len(history))
    return dynamics.future_moments(belief, t, noise[0, 0]), dynamics.paths(belief, t, noise)


@pytest.mark.parametrize("name", PROCESSES)
def test_the_outlook_has_the_moments_of_the_paths(name):
    process = PROCESSES[name]
    noise = np.random.default_rng(1).normal(size=(100_000, 3, 2))
    noise[:, 0] = [0.7, -0.4]
    outlook, paths = futures(dynamics_of(process), process.sample(KEY, 1)[0, :1], noise)
    assert_allclose(outlook.mean[:3], np.mean(paths, 0), atol=0.02, rtol=0.01)
    assert_allclose(outlook.deviation[:3], np.std(paths, 0), atol=1e-6, rtol=0.03)
    assert not np.any(outlook.mean[3]) and not np.any(outlook.deviation[3])


@pytest.mark.parametrize("name", PROCESSES)
def test_the_factors_of_the_future_multiply_to_its_moments(name):
    @jax.jit
    def both(dynamics, history, noise):
        given = (belief_after(dynamics, history, 1), jnp.int32(1), noise)
        return dynamics.future_factors(*given), dynamics.future_moments(*given)

    process = PROCESSES[name]
    history, noise = process.sample(KEY, 1)[0, :1], np.array([0.7, -0.4])
    (sizes, samples), moments = both(dynamics_of(process), history, noise)
    for size, sample, moment in zip(sizes, samples, moments, strict=True):
        assert_allclose(size * sample, moment, rtol=1e-12)


def test_a_recursion_and_its_covariance_are_one_process():
    dense = fb.Gaussian(VAR.mean, VAR.cov)
    assert_allclose(VAR.sample(KEY, 5), dense.sample(KEY, 5))
    history = [[0.3, -1], [2, 0.5]]
    ours, theirs = VAR.conditional(history), dense.conditional(history)
    assert_allclose(ours.mean, theirs.mean)
    assert_allclose(ours.sample(KEY, 5), theirs.sample(KEY, 5))


def test_a_short_recursion_is_a_pytree_of_mean_and_cov():
    gradient = jax.grad(lambda process: process.cov[1, 2] + 2 * process.mean[0, 1])(VAR)
    assert gradient.cov[1, 2] == gradient.cov.sum() == 1 and gradient.mean[0, 1] == 2
    assert jax.tree.structure(VAR) == jax.tree.structure(DENSE)


def test_a_long_recursion_holds_no_matrix_until_asked():
    process = fb.geometric_brownian_motion(10_000, [0.01, 0.02])
    assert sum(x.size for x in jax.tree.leaves((process, dynamics_of(process)))) < 300_000
    steps = np.diff(np.log(process.sample(KEY, 4)), axis=1)
    assert_allclose(steps.std((0, 1)), [0.01, 0.02], rtol=0.02)
    time = np.arange(1, 201)
    assert_allclose(fb.random_walk(200).cov, np.minimum.outer(time, time))


def autoregressive_step(state, t, noise, pull):
    return (pull * state + noise,) * 2


def test_a_state_space_and_a_simulator_follow_the_same_recursion():
    reference = fb.autoregression(5, 0.8)
    history, noise = np.array([[1.5], [-2.5]]), RNG.normal(size=(7, 3, 1))
    expected = futures(dynamics_of(reference), history, noise)[1]
    for process in (
        fb.StateSpace(autoregressive_step, 5, 0, args=(0.8,)),
        fb.Simulator(pull_back, 5, args=(0.8,)),
    ):
        assert_allclose(process.sample(KEY, 9), reference.sample(KEY, 9))
        assert_allclose(futures(dynamics_of(process), history, noise)[1], expected, atol=1e-6)


def test_particles_follow_the_kalman_filter():
    def step(level, t, noise):
        level = level + noise[0]
        return level, level + noise[1]

    dynamics = dynamics_of(fb.StateSpace(step, 3, 0.0, noise_dim=2))
    particles = jax.jit(belief_after)(dynamics, np.array([[2.0], [3.0]]), 2)
    # The gains are 1/2 and 3/5. Three standard errors of 64 particles are 0.3 and 0.2.
    assert abs(particles.mean() - 2.2) < 0.3 and abs(particles.std() - 0.6**0.5) < 0.2


@pytest.mark.parametrize(
    ("step", "start", "cause"),
    [
        (lambda x, t, e: x + e, 0.0, "return a pair"),
        (lambda x, t, e: (jnp.append(x, e), e), np.zeros(2), "keep its shape"),
        (lambda x, t, e: ((x, x), e), 0.0, "Make them alike"),
        (lambda x, t, e: (x, jnp.zeros(3)), 0.0, r"shaped \(3,\)"),
        (lambda x, t, e: (x, e), "zero", "must be numbers"),
        (lambda x, t, e: (x, e), np.nan, "NaN"),
    ],
)
def test_a_wrong_state_is_named(step, start, cause):
    with pytest.raises(ValueError, match=cause):
        fb.StateSpace(step, 2, start).sample(KEY, 1)


def test_the_factors_derivative_holds_for_a_singular_covariance():
    def cov(r):
        rows = jnp.array([[1, 0, 0], [r, 0, 0], [r**2, 1 + r, 0], [1, r, 2 * r]])
        return rows @ rows.T

    factor = jax.jit(lambda r: cholesky(cov(r)))
    difference = (factor(0.5 + 1e-6) - factor(0.5 - 1e-6)) / 2e-6
    assert_allclose(jax.jacfwd(factor)(0.5), difference, atol=1e-6)
