import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb
from tests.gradients.grid import lloyd


def probs(volatility, rule):
    process = fb.LogNormal(jnp.zeros(1), volatility**2 * jnp.eye(1))
    return fb.quantize(process, [3], fb.NodeRule(rule)).probs[0]


def test_a_lloyd_rule_has_the_derivative_of_its_boundaries():
    """The reference is Lloyd's iteration on the lognormal's closed-form cell means."""
    assert_allclose(jax.jacrev(probs)(0.5, lloyd), [0.6096, -0.3698, -0.2398], rtol=0.05)


def test_cells_by_argmin_warn_of_their_derivative():
    def by_argmin(key, samples, weights, count):
        points = jnp.quantile(samples, jnp.linspace(0.2, 0.8, count), axis=0)
        return points, weights @ jax.nn.one_hot(abs(samples - points.T).argmin(1), count)

    assert probs(0.5, by_argmin).sum() == pytest.approx(1)
    with pytest.warns(UserWarning, match="fb.cell_weights"):
        jax.jacfwd(probs)(0.5, by_argmin)


@pytest.mark.parametrize(("dtype", "size", "mass"), [(float, 1, 1), (np.float32, 1e4, 50)])
def test_the_mass_of_a_half_plane(dtype, size, mass):
    normals = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**14)).astype(dtype)
    weights = np.full(2**14, mass / 2**14, dtype)

    def first(values, shift):
        return fb.cell_weights(size * (normals + shift), weights, size * values).sum(0)[0] / mass

    values = np.array([[-0.3, -0.4], [0.9, 1.2]], dtype)  # their boundary is 0.5 from the origin
    found, (by_values, by_shift) = jax.value_and_grad(first, (0, 1))(values, np.zeros(2, dtype))
    flow = stats.norm.pdf(0.5) * np.array([0.6, 0.8])
    assert found.dtype == dtype and found == pytest.approx(stats.norm.cdf(0.5), abs=2e-3)
    assert_allclose([by_values.sum(0), -by_shift], [flow, flow], rtol=0.05)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match=r"index with \[:, None\]"):
        fb.cell_weights(np.ones(5), np.ones(5), np.ones(2))


def test_a_callback_fires_once_a_node():
    calls = []

    def rule(key, samples, weights, count):
        jax.debug.callback(calls.append, samples.mean())
        return samples[:count], jnp.ones(count) / count

    fb.quantize(fb.random_walk(3), [3, [2, 3, 2], 2], fb.NodeRule(rule))
    jax.effects_barrier()
    assert len(calls) == 11


@pytest.mark.parametrize(("far", "third"), [(1e4, 1e4), (0, 1.0), (0, 1.0001)])
def test_a_far_cluster_or_a_repeated_value_leaves_other_boundaries_alone(far, third):
    samples = stats.norm.ppf((np.arange(4096) + 0.5) / 4096)[:, None]
    samples[-40:] += far

    def lowest(shift):
        weights, values = np.ones(4096) / 4096, np.array([[-1], [1], [third]])
        return fb.cell_weights(samples + shift, weights, values)[:, 0].sum()

    assert jax.grad(lowest)(0.0) == pytest.approx(-stats.norm.pdf(0), rel=0.02)
