"""Derivatives of Algorithm 1 follow its one update."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from fbjax.quantizers.algorithm1.steps import Schedule
from tests.gradients.grid import pair


def slopes_and_differences(method, deviation):
    @jax.jit
    @jax.value_and_grad
    def second_moment(deviation, key):
        process = fb.Gaussian(jnp.zeros(2), pair(deviation, deviation, 0.5))
        values, probs = fb.quantize(process, [3, 2], method, key=key).scenarios()
        return probs @ (values[..., 0] ** 2).sum(1)

    keys = jax.random.split(jax.random.key(0), 32)
    below, at, above = (
        np.array([second_moment(x * deviation, key) for key in keys]) for x in (0.95, 1, 1.05)
    )
    return at[:, 1], (above - below)[:, 0] / (0.1 * deviation)


def test_adam_far_from_its_optimum():
    method = fb.ForwardBackward(step=optax.adam(0.01), start=fb.MonteCarlo())
    assert_allclose(*slopes_and_differences(method, 10.0), rtol=0.05)


@pytest.mark.slow
def test_a_chaotic_optimiser_has_a_bounded_derivative():
    slopes, differences = slopes_and_differences(fb.ForwardBackward(step=optax.adam(0.3)), 0.1)
    assert abs(slopes).max() < 10 * abs(differences).max()


@pytest.mark.slow
def test_reverse_mode_passes_a_line_search():
    step = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))
    assert_allclose(*slopes_and_differences(fb.ForwardBackward(step=step), 1.0), rtol=0.05)


def test_an_edit_of_the_update_changes_the_derivative_too(monkeypatch):
    change = Schedule.change

    def within_a_trust_region(*arguments):
        return change(*arguments)[0].clip(-0.01, 0.01), None

    # No other test has these settings, so none reuses what is compiled here.
    monkeypatch.setattr(Schedule, "change", within_a_trust_region)
    method = fb.ForwardBackward(samples=5000, batch_size=250, start=fb.MonteCarlo())
    slopes, differences = slopes_and_differences(method, 3.0)
    assert abs(slopes - differences).mean() < 0.02 * abs(differences).mean()
