import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import EXAMPLE_1, KEY, pull_back

slow = pytest.mark.slow


def scalar(r):
    return fb.Gaussian(jnp.array([r, 1]), jnp.array([[1, r], [r, 1.0]]))


def plane(r):
    over_time = jnp.array([[1, 0.7], [0.7, 1]])
    return fb.Gaussian(jnp.zeros((2, 2)), jnp.kron(over_time, jnp.array([[1, 0], [0, r]])))


def lognormal(r):
    return fb.LogNormal(jnp.zeros(2), r**2 * jnp.array([[1, 1], [1, 2.0]]))


def lognormal_pair(r):
    return fb.LogNormal(jnp.zeros((2, 2)), r**2 * plane(0.3).cov)


def mixture(r):
    parts = [fb.Gaussian(jnp.full(2, m), jnp.array([[1, 0.5], [0.5, 1]])) for m in (-1.0, 1.5)]
    return fb.GaussianMixture(jnp.array([r, 1 - r]), parts)


def closure(r):
    return fb.Simulator(lambda history, noise: jnp.exp(r * pull_back(history, noise, 0.3)), 2)


@pytest.mark.parametrize("method", ["nested", "monte-carlo"])
def test_gradient_is_exact_where_a_closed_form_exists(method):
    @jax.jit
    @jax.value_and_grad
    def distance(r):
        return fb.nested_distance(scalar(r), fb.quantize(scalar(r), EXAMPLE_1, method)).value

    difference = (distance(0.6 + 1e-5)[0] - distance(0.6 - 1e-5)[0]) / 2e-5
    assert_allclose(distance(0.6)[1], difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "at", "branching", "method", "order", "seeds"),
    [
        (plane, 0.7, [3, 3], "stagewise", 2, 24),
        pytest.param(lognormal, 0.4, [3, 3], "forward-backward", 2, 500, marks=slow),
        pytest.param(lognormal_pair, 0.5, [2, 2], "forward-backward", 2, 64, marks=slow),
        pytest.param(plane, 0.7, [3, 3], "stagewise", 1, 24, marks=slow),
        pytest.param(lognormal, 0.4, [3, 3], "nested", 2, 24, marks=slow),
        pytest.param(mixture, 0.3, [2, 2], "stagewise", 2, 8, marks=slow),
        pytest.param(closure, 0.4, [3, 3], "stagewise", 2, 8, marks=slow),
        # These probabilities hardly move, so their slope needs many seeds to show.
        pytest.param(scalar, 0.6, [3, 3], "forward-backward", 2, 800, marks=slow),
    ],
)
def test_gradients_match_seed_averaged_differences(family, at, branching, method, order, seeds):
    def outputs(r, key):
        """Functions of the values, of the probabilities alone, and of both."""
        values, probs = fb.quantize(family(r), branching, method, key=key, order=order).scenarios()
        squares = (values**2).sum((1, 2))
        return jnp.array([squares.mean(), (probs**2).sum(), probs @ squares])

    both = jax.jit(lambda r, key: jax.jvp(lambda r: outputs(r, key), (r,), (1.0,)))
    keys, step = jax.random.split(KEY, seeds), 0.03
    gradient = np.mean([both(at, key)[1] for key in keys], axis=0)
    above, below = (
        np.mean([both(r, key)[0] for key in keys], axis=0) for r in (at + step, at - step)
    )
    assert_allclose(gradient, (above - below) / (2 * step), rtol=0.05)


def test_the_backward_steps_own_gradient_matches_differences():
    def added(r, key):
        """What the backward pass adds to the squares of the values."""
        methods = ("forward-backward", "stagewise")
        after, before = (fb.quantize(scalar(r), [2, 2], x, key=key).values for x in methods)
        return (after**2 - before**2).sum()

    both, keys = jax.jit(jax.value_and_grad(added)), jax.random.split(KEY, 1024)
    gradient = np.mean([both(0.7, key)[1] for key in keys])  # one key's is off by about 60%
    difference = np.mean([both(0.72, key)[0] - both(0.68, key)[0] for key in keys[:128]]) / 0.04
    assert difference > 2
    assert_allclose(gradient, difference, rtol=0.06)


@slow
@pytest.mark.parametrize("family", [plane, lognormal])
def test_reverse_gradient_of_a_sampled_distance(family):
    @jax.jit
    @jax.value_and_grad
    def distance(r, key):
        tree = fb.quantize(family(r), [3, 2], "nested", key=key)
        return fb.nested_distance(family(r), tree, key=key, samples=2**15).value

    keys = jax.random.split(KEY, 8)
    difference = np.mean([distance(0.42, k)[0] - distance(0.38, k)[0] for k in keys]) / 0.04
    assert_allclose(np.mean([distance(0.4, k)[1] for k in keys]), difference, rtol=0.05)


@slow
def test_memory_does_not_grow_with_the_iterations():
    def memory(samples):
        method = fb.ForwardBackward(samples=samples, batch_size=64)
        gradient = jax.jit(
            jax.grad(lambda r: (fb.quantize(scalar(r), [3, 3], method).probs ** 2).sum())
        )
        return gradient.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert memory(4_096_000) < 1.1 * memory(102_400)


@pytest.mark.parametrize("order", [2, pytest.param(1, marks=slow)])
@pytest.mark.slow
def test_no_nan_at_padding_or_coincident_points(order):
    def total(process):
        tree = fb.quantize(process, EXAMPLE_1, "forward-backward", order=order)
        return tree.values.sum() + (tree.probs**2).sum()

    gradient = jax.jit(jax.grad(total))(fb.Gaussian([1.0, 2], [[0, 0], [0, 1.0]]))
    assert np.isfinite(gradient.cov).all()
    assert_allclose(gradient.mean[:, 0], [3, 10])
