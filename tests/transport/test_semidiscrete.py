import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri, softmax

from fbjax.transport.semidiscrete import partition

NORMAL = ndtri((np.arange(1024) + 0.5) / 1024)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("remote", [-10.0, 30.0, 64.0])
@pytest.mark.parametrize("rare", [0.002, 0.01, 0.03])
def test_a_rare_and_remote_point_gets_its_mass(remote, rare, dtype):
    points = np.array([-1.0, 0.1, 0.8, remote])
    probs = np.append((1 - rare) * np.array([0.1, 0.5, 0.4]), rare).astype(dtype)
    costs = ((points[:, None] - NORMAL) ** 2).astype(dtype)
    found = jax.jit(partition)(costs, probs)
    shares = softmax(np.asarray((found.potentials[:, None] - costs) / found.temperature), axis=0)
    assert_allclose(shares.mean(1), probs, atol=5e-4)
