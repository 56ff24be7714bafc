import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fbjax.kernels.cells import nearest


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (12, 1), (12, 4)])
@pytest.mark.slow(but="-2$")
def test_nearest_is_the_brute_force_choice(shape, order):
    rng = np.random.default_rng(0)
    points, samples = rng.normal(size=(5, *shape)), rng.normal(size=(200, *shape))
    live = np.array([True, False, True, True, True])
    costs = (np.linalg.norm(samples[:, None] - points, axis=-1) ** order).sum(-1)
    found = jax.jit(nearest, static_argnums=2)(points, samples, order, live)
    assert_array_equal(found, np.where(live, costs, np.inf).argmin(1))
