"""Planning afresh at each stage."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from tests.support import compilations, moments, on_host, random_gaussian

STAGES = 24
RAIN = np.maximum(np.random.default_rng(0).normal(size=(300, STAGES)).cumsum(1) + 2, 0)


def bridge(level, t, noise):
    """It would divide by 0 after its last stage."""
    return (level - level / (STAGES - t) + noise[0],) * 2


PROCESSES = {
    "autoregression": lambda: fb.autoregression(STAGES, 0.8),
    "gaussian": lambda: random_gaussian(0, STAGES, 1),
    "lognormal": lambda: fb.geometric_brownian_motion(STAGES, 0.1),
    "copula": lambda: fb.GaussianCopula.fit(RAIN),
    "mixture": lambda: fb.GaussianMixture(
        [0.5] * 2, [fb.random_walk(STAGES, drift=d) for d in (0, 1)]
    ),
    "state space": lambda: fb.StateSpace(bridge, STAGES, jnp.zeros(())),
}


@pytest.mark.filterwarnings("ignore:The matched tree misses|Siblings of equal")
@pytest.mark.slow(but="autoregression-matched")
@pytest.mark.parametrize("method", ["matched", "nested"])
@pytest.mark.parametrize("name", PROCESSES)
def test_a_shrinking_horizon_compiles_nothing_new(name, method):
    process, compiling = PROCESSES[name](), []
    path = np.asarray(process.sample(1, 1))[0]
    for t in range(1, STAGES):
        with compilations() as names:
            tree = fb.quantize(
                process.conditional(path[:t]), [4, 2, *[1] * 21][: STAGES - t], method
            )
        assert tree.stages == STAGES - t and np.isfinite(np.asarray(tree.values)).all()
        compiling += [t] * bool(names)
    assert len(compiling) <= 5, compiling


@pytest.mark.parametrize("method", ["nested", "forward-backward", "monte-carlo"])
@pytest.mark.slow(but="nested")
def test_the_padding_leaves_no_trace(method):
    future = random_gaussian(0, 5, 1).conditional([0.3]).conditional([1.0])
    same = fb.Gaussian(future.mean, future.cov)
    ours, theirs = (on_host(fb.quantize(x, [2, 3, 2], method, scale="std")) for x in (future, same))
    assert ours.topology == theirs.topology and ours.root == 1
    assert_allclose(ours.values, theirs.values, atol=1e-6)
    assert_allclose(ours.probs, theirs.probs, atol=1e-9)


def test_a_matched_tree_of_the_rest_has_its_moments():
    future = random_gaussian(0, 5, 2).conditional(np.ones((2, 2)))
    mean, cov = moments(fb.quantize(future, [5, 3, 1], "matched"))
    assert_allclose(mean, future.mean.ravel(), atol=1e-9)
    assert_allclose(cov, future.cov, atol=1e-7)
