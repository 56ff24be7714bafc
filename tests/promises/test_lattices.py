import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fbjax as fb


def black_scholes(start, strike, deviation):
    above = np.log(start / strike) / deviation + deviation / 2
    return start * stats.norm.cdf(above) - strike * stats.norm.cdf(above - deviation)


@pytest.mark.parametrize(
    ("stages", "volatility", "nodes", "wide"), [(52, 0.4, 15, False), (252, 0.6, 30, True)]
)
@pytest.mark.slow(but="52-0.4")
def test_a_price_keeps_its_mean_and_its_options(stages, volatility, nodes, wide):
    with jax.enable_x64(wide):
        prices = fb.geometric_brownian_motion(stages, volatility, start=100.0, dt=1 / stages)
        lattice = fb.lattice(prices, nodes)
        probs, values = np.asarray(lattice.marginals()), np.asarray(lattice.values)[..., 0]
    assert_allclose((probs * values).sum(1), 100, rtol=1e-3)
    call = probs[-1] @ np.maximum(values[-1] - 100, 0)
    assert_allclose(call, black_scholes(100, 100, volatility), rtol=0.02)


def test_too_few_nodes_for_several_variables_warn():
    with pytest.warns(UserWarning, match="matched lattice misses the (mean|variances)"):
        fb.lattice(fb.random_walk(6, noise_cov=np.eye(4)), 6)


@pytest.mark.slow
def test_the_inflows_keep_their_means_or_warn(inflows):
    process = fb.LogNormal.fit(fb.read_paths(*inflows))
    with pytest.warns(UserWarning) as seen:
        lattice = fb.lattice(process, 50)
    table = fb.fidelity(process, lattice).to_frame()[:-4]
    missed = (table["mean_error"].abs() > 0.01 * table["deviation"]).any()
    assert missed == any("misses the mean" in str(warning.message) for warning in seen)
