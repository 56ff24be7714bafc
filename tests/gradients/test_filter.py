"""Derivatives through the particle filter, against Kalman's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.gradients.grid import JOBS, hidden
from tests.support import KEY

PARAMETERS = np.array([1.0, 0.8, 1.0])  # the start, the pull and the blur


def as_gaussian(size, start, pull, blur, stages):
    """`hidden` in closed form. Conditioning it is Kalman's filter."""
    level = fb.autoregression(stages, pull, noise_cov=size**2, start=size * start)
    return fb.Gaussian(level.mean, level.cov + (size * blur) ** 2 * jnp.eye(stages))


@pytest.mark.parametrize("size", [1.0, 10.0])
def test_a_forecasts_mean_and_variance(size):
    def moments(family, parameters, history):
        paths = family(size, *parameters, 5).conditional(size * history).sample(KEY, 2**16) / size
        return jnp.hstack([paths.mean((0, 2)), paths.var((0, 2))])

    slopes = jax.jit(jax.jacrev(moments, (1, 2)), static_argnums=0)
    history = np.array([1, 2, 1.5])
    ours, exact = (np.hstack(slopes(x, PARAMETERS, history)) for x in (hidden, as_gaussian))
    assert_allclose(ours, exact, rtol=0.05, atol=0.015)
    assert abs(exact[0, 2]) > 0.2


def test_a_stagewise_tree():
    def slopes(family):
        return jax.jit(jax.jacfwd(lambda x: JOBS["stagewise"](family(1.0, *x, 2), KEY)))(PARAMETERS)

    assert_allclose(slopes(hidden), slopes(as_gaussian), rtol=0.02, atol=0.015)


def test_proposals_that_fail_leave_the_gradient_finite():
    def step(level, t, noise, size):
        return (0.5 * level + size * jnp.sqrt(4 + noise[0]),) * 2

    def mean(size):
        process = fb.StateSpace(step, 2, 0.0, args=(size,)).conditional([2.2])
        return fb.quantize(process, [4], "quasi-monte-carlo").values.mean()

    assert_allclose(jax.grad(mean)(1.0), (mean(1.01) - mean(0.99)) / 0.02, rtol=0.02)


def test_a_constant_in_the_state_changes_no_derivative():
    def mean(blur, more):
        def step(state, t, noise):
            state = state.at[0].set(0.8 * state[0] + noise[0])
            return state, state[0] + blur * noise[1]

        process = fb.StateSpace(step, 4, np.float32([0, *more]), noise_dim=2)
        return process.conditional(np.float32([1, 2, 1.5])).sample(KEY, 2**14).mean()

    assert jax.grad(mean)(np.float32(1), [2.3, 1e4]) == pytest.approx(-0.381, rel=0.05)
