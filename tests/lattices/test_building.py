import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbjax as fb
from examples.bermudan_put import price
from fbjax.lattices.moments import lattice_moments
from tests.support import KEY, pull_back

PUTS = {
    0.2: [4.4778, 3.2501, 2.3141, 1.6170, 1.1099],
    0.4: [7.1013, 6.1476, 5.3120, 4.5825, 3.9477],
}
VAR = fb.autoregression(6, [[0.7, 0.2], [-0.1, 0.5]], noise_cov=[[1, 0.4], [0.4, 2]], start=3.0)


def assert_sound(lattice):
    values, transitions = lattice.to_arrays()
    assert [len(stage) for stage in values] == list(lattice.counts)
    assert all((rows >= 0).all() and np.allclose(rows.sum(1), 1, 0, 1e-12) for rows in transitions)
    assert (np.asarray(lattice.marginals())[lattice.mask] > 0).all()


def covariance_errors(lattice, cov):
    """Within a stage and with the one before, as shares of the deviations' product."""
    lagged, dim = lattice_moments(lattice, 1).lagged, lattice.dim
    blocks = np.asarray(cov).reshape(lattice.stages, dim, -1, dim)
    deviation = np.sqrt(np.diag(cov)).reshape(-1, dim)
    return np.array(
        [
            (lagged[t, lag] - blocks[t, :, t - lag]) / np.outer(deviation[t], deviation[t - lag])
            for lag in (0, 1)
            for t in range(lag, lattice.stages)
        ]
    )


@pytest.mark.parametrize("volatility", PUTS)
@pytest.mark.slow(but="0.2")
def test_bermudan_puts(volatility):
    prices = [price(spot, volatility) for spot in (36.0, 38.0, 40.0, 42.0, 44.0)]
    assert_allclose(prices, PUTS[volatility], atol=0.003)


@pytest.mark.slow
def test_vega_agrees_with_finite_differences():
    vega = jax.jit(jax.vmap(jax.grad(lambda volatility: price(40.0, volatility, 20))))(
        np.array([0.3])
    )
    assert_allclose(vega, (price(40.0, 0.3001, 20) - price(40.0, 0.2999, 20)) / 2e-4, rtol=2e-3)


def test_an_autoregression():
    process = fb.autoregression(24, 0.8)
    matched, cells = (fb.lattice(process, 10, method) for method in ("matched", "cells"))
    assert abs(covariance_errors(matched, process.cov)).max() < 1e-3
    lagged = lattice_moments(cells, 1).lagged[-1, :, 0, 0]
    assert_allclose(1 - lagged[0] / process.cov[-1, -1], 0.022937, rtol=2e-3)  # Max's error
    assert_allclose(lagged[1] / lagged[0], 0.783, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow(but="float32")
def test_a_vector_autoregression(dtype):
    process = fb.Gaussian(np.asarray(VAR.mean + 1e3, dtype), np.asarray(VAR.cov, dtype))
    lattice = fb.lattice(process, [20, 40, 40, 35, 40, 40])
    assert_sound(lattice)
    assert lattice.values.dtype == dtype and abs(covariance_errors(lattice, VAR.cov)).max() < 0.01
    assert_allclose(lattice_moments(lattice, 0).mean, process.mean, atol=1e-3)


SOURCES = {
    "lognormal": fb.geometric_brownian_motion(3, [0.2, 0.3]),
    "copula": fb.GaussianCopula.fit(np.random.default_rng(0).gamma(2, size=(300, 3)).cumsum(1)),
    "simulator": fb.Simulator(pull_back, 3, args=(0.7,)),
    "scalar paths": fb.Paths(np.random.default_rng(0).gamma(2, size=(3000, 3)).cumsum(1)),
    "weighted paths": fb.Paths(VAR.sample(KEY, 3000)[:, :3], np.arange(1, 3001)),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.slow(but="copula|paths")
def test_every_source_with_both_methods(name):
    source = SOURCES[name]
    matched, cells = (fb.lattice(source, [9, 12, 11], m, scale="std") for m in ("matched", "cells"))
    for lattice in (matched, cells):
        assert_sound(lattice)
        table = fb.fidelity(source, lattice).to_frame().iloc[: -lattice.dim]
        assert (abs(table.mean_error) < 0.01 * table.deviation).all()
        assert table.variance_kept.between(
            *((0.96, 1.04) if lattice is matched else (0.7, 1))
        ).all()


@pytest.mark.parametrize("method", ["matched", "cells"])
def test_a_discrete_chain_comes_back(method):
    paths = fb.Paths([[0, 0, 5], [0, 1, 5], [0, 1, 7], [0, 1, 7]] * 5)
    values, transitions = fb.lattice(paths, 4, method).to_arrays()
    for found, expected in zip(values, ([0], [0, 1], [5, 7]), strict=True):
        assert_allclose(found[:, 0], expected, atol=1e-12)
    assert_allclose(transitions[2], [[1, 0], [1 / 3, 2 / 3]], atol=1e-9)


def test_scalar_cells_reach_the_optimum_of_separated_clusters():
    rng = np.random.default_rng(0)
    clusters = [rng.normal(centre, 0.1, size) for centre, size in ((0, 5000), (3, 50), (1e4, 1))]
    lattice = fb.lattice(fb.Paths(np.concatenate(clusters)[:, None]), 3, "cells")
    assert_allclose(lattice.values[0, :, 0], [cluster.mean() for cluster in clusters], atol=1e-9)


@pytest.mark.filterwarnings("ignore:The matched lattice misses the variances")
@pytest.mark.slow
def test_known_values_single_nodes_and_extreme_persistence():
    known_first = fb.Gaussian([3.0, 0.0, 0.0], [[0, 0, 0], [0, 1, 1], [0, 1, 1]])
    for process, nodes in ((known_first, 5), (fb.random_walk(3), 1), (fb.random_walk(400), 4)):
        for method in ("matched", "cells"):
            lattice = fb.lattice(process, nodes, method)
            assert_sound(lattice)
            assert_allclose(lattice_moments(lattice, 0).mean, process.mean, atol=1e-6)


def test_lost_memory_is_named():
    with pytest.warns(UserWarning, match=r"up to 0\.80, between stages 1 and 3") as seen:
        fb.lattice(fb.Gaussian(np.zeros(3), [[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]]), 5)
    assert seen[0].filename == __file__


@pytest.mark.filterwarnings("ignore:The matched lattice misses the variances")
def test_a_hidden_state_can_be_quantized():
    def noisy_level(level, t, noise):
        level = level + 0.3 * noise[0] + (t == 0) * noise[0]
        return level, level + 1.5 * noise[1]

    process = fb.StateSpace(noisy_level, 4, 0.0, noise_dim=2)
    with pytest.warns(UserWarning, match="state=True"):
        by_value = fb.lattice(process, 24)
    by_state = fb.lattice(process, 24, state=True)
    errors = [
        fb.fidelity(process, x).to_frame().stage_correlation_error for x in (by_value, by_state)
    ]
    assert abs(errors[1]).max() < 0.03 < 0.2 < abs(errors[0]).max()
    assert by_state.dim == 1 and by_state.states.shape == (4, 24, 1)


@pytest.mark.parametrize("method", ["cells", pytest.param("matched", marks=pytest.mark.slow)])
def test_the_gradient_through_a_simulated_lattice(method):
    def covariance(pull):
        lattice = fb.lattice(fb.Simulator(pull_back, 2, args=(pull,)), 8, method)
        first, second = lattice.values[..., 0]
        return (lattice.transitions[0, 0] * first) @ lattice.transitions[1] @ second

    kept = 1 if method == "matched" else (1 - 0.03454776) ** 2
    assert_allclose(jax.jit(jax.grad(covariance))(0.5), kept, rtol=0.04)


@pytest.mark.parametrize(
    ("source", "nodes", "message"),
    [
        (VAR, 0, "at least 1"),
        (VAR, 2.5, "whole number"),
        (VAR, [3, 3], "2 counts"),
        (VAR, 10**6, "at most 4,082 nodes"),
        (fb.Paths(np.eye(12)), 10, "too few"),
    ],
)
def test_impossible_counts(source, nodes, message):
    with pytest.raises(ValueError, match=message):
        fb.lattice(source, nodes)
