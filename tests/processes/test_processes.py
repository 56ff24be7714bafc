import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import qmc

import fbjax as fb
from fbjax.processes.sampling import sobol
from fbjax.processes.sampling.noise import _normals, sobol_normals
from tests.support import KEY, random_gaussian


def test_conditional_law_is_the_schur_complement():
    process = random_gaussian(0, 3, 2)
    mean, cov, history = np.ravel(process.mean), np.asarray(process.cov), np.array([[0.3, -1]])
    gain = cov[2:, :2] @ np.linalg.inv(cov[:2, :2])
    future = jax.jit(fb.Gaussian.conditional)(process, history)
    assert_allclose(np.ravel(future.mean), mean[2:] + gain @ (history[0] - mean[:2]))
    assert_allclose(future.cov, cov[2:, 2:] - gain @ cov[:2, 2:])


def test_samples_have_the_moments_and_fit_recovers_them():
    process = random_gaussian(1, 3, 2)
    paths = np.asarray(process.sample(KEY, 100_000))
    assert_allclose(np.cov(paths.reshape(-1, 6).T), process.cov, atol=0.03)
    fitted = fb.LogNormal.fit(np.exp(paths)).log
    assert_allclose(fitted.mean, process.mean, atol=0.02)
    assert_allclose(fitted.cov, process.cov, atol=0.03)


def test_shrinkage_helps_with_few_paths():
    process, rng = random_gaussian(2, 10, 2), np.random.default_rng(0)
    paths = rng.multivariate_normal(np.zeros(20), process.cov, 12).reshape(12, 10, 2)
    plain, shrunk = (np.asarray(fb.Gaussian.fit(paths, shrinkage=s).cov) for s in (0, None))
    assert_allclose(plain, np.cov(paths.reshape(12, -1).T), atol=1e-12)
    assert np.linalg.eigvalsh(shrunk)[0] > 0.01
    assert np.linalg.norm(shrunk - process.cov) < np.linalg.norm(plain - process.cov)


def test_weights_act_like_repeated_paths():
    paths = np.random.default_rng(0).normal(size=(4, 3))
    weighted = fb.Gaussian.fit(fb.Paths(paths, [2, 1, 1, 1]))
    assert_allclose(weighted.mean, fb.Gaussian.fit(paths[[0, 0, 1, 2, 3]]).mean)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fb.Gaussian([0, 0], [[1, 0.5], [0.2, 1]]), "not symmetric"),
        (lambda: fb.Gaussian([0, 0], [[1, 2], [2, 1]]), "semi-definite"),
        (lambda: fb.Gaussian([0, 0], [[1e12, 0], [0, -1e-3]]), "semi-definite"),
        (lambda: fb.Gaussian([0, np.nan], np.eye(2)), "mean holds NaN"),
        (lambda: fb.Gaussian([0, 0], np.eye(3)), r"shaped \(2, 2\)"),
        (lambda: fb.LogNormal([1000.0], [[1.0]]), "logarithm"),
        (lambda: fb.LogNormal.fit([[1, 2], [3, 0]]), "path 2, stage 2 is 0"),
        (lambda: fb.Gaussian.fit([[1, 2]]), "at least 2 paths"),
        (lambda: fb.Gaussian.fit([[1, 2], [np.nan, 1]]), "path 2, stage 1 is NaN"),
        (lambda: fb.GaussianMixture([0.5, 0.6], [random_gaussian(0, 2, 1)] * 2), "sum to 1"),
        (lambda: fb.Simulator(lambda h, e: h[-1] + e, 2).sample(KEY, 2), "first history is empty"),
        (lambda: fb.Simulator(lambda h, e: jnp.zeros(3), 2).sample(KEY, 2), r"shape \(3,\)"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_mixture_has_bayes_conditionals_and_samples_its_law():
    parts = [random_gaussian(seed, 2, 2) for seed in (3, 4)]
    mixture, history = fb.GaussianMixture([0.3, 0.7], parts), np.array([[0.5, -0.2]])
    means, covs = np.array([np.ravel(p.mean) for p in parts]), np.array([p.cov for p in parts])
    odds = [
        stats.multivariate_normal(m[:2], c[:2, :2]).pdf(history[0])
        for m, c in zip(means, covs, strict=True)
    ]
    odds = np.array([0.3, 0.7]) * odds
    assert_allclose(
        jax.jit(fb.GaussianMixture.conditional)(mixture, history).weights, odds / odds.sum()
    )

    direction = np.array([1, -2, 0.5, 1])
    a, b = (
        stats.norm(m @ direction, np.sqrt(direction @ c @ direction))
        for m, c in zip(means, covs, strict=True)
    )
    projected = np.asarray(mixture.sample(KEY, 50_000)).reshape(-1, 4) @ direction
    assert stats.kstest(projected, lambda x: 0.3 * a.cdf(x) + 0.7 * b.cdf(x)).pvalue > 0.001


def test_vector_autoregression_matches_its_recursion():
    rng = np.random.default_rng(0)
    lags, start, cov = rng.normal(size=(2, 2, 2)) / 2, rng.normal(size=(2, 2)), [[1, 0.3], [0.3, 2]]
    process = fb.autoregression(3, lags, noise_cov=cov, intercept=[1, -1], start=start)

    def simulate(noise):
        x = list(start)
        for fresh in noise.reshape(3, 2):
            x.append([1, -1] + lags[0] @ x[-1] + lags[1] @ x[-2] + fresh)
        return np.ravel(x[2:])

    response = np.array([simulate(e) - simulate(0 * e) for e in np.eye(6)]).T
    assert_allclose(np.ravel(process.mean), simulate(np.zeros(6)))
    assert_allclose(process.cov, response @ np.kron(np.eye(3), cov) @ response.T)


def test_geometric_brownian_motion_grows_at_its_drift():
    process = fb.geometric_brownian_motion(
        3, [0.2, 0.4], drift=0.1, start=[5, 7], correlation=[[1, 0.5], [0.5, 1]], dt=0.5
    )
    mean = np.exp(process.log.mean + np.diag(process.log.cov).reshape(3, 2) / 2)
    assert_allclose(mean, np.outer(np.exp(0.05 * np.arange(1, 4)), [5, 7]))
    assert_allclose(process.log.cov[4, 3], 2 * 0.5 * 0.5 * 0.2 * 0.4)


def test_scrambled_sobol_points_are_a_net_and_each_is_uniform():
    draw = jax.jit(jax.vmap(lambda seed: sobol_normals(seed, 64, (2,), jnp.float64)))
    points = stats.norm.cdf(draw(np.arange(4000, dtype=np.uint32)))
    for rows in (1, 4, 8, 64):
        boxes = (points[0] * [rows, 64 // rows]).astype(int)
        assert len(np.unique(boxes, axis=0)) == 64
    assert stats.kstest(points[:, 5, 1], "uniform").pvalue > 0.001
    assert abs(np.corrcoef(points[:, 0].T)[0, 1]) < 0.05


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_quantiles_are_scipys_out_to_the_last_level(dtype):
    steps = np.r_[:2000, 2000 : 2**23 - 2000 : 997, 2**23 - 2000 : 2**23].astype(np.uint32)
    digits, exact = sobol.reverse_bits(steps << 9), stats.norm.ppf((steps + 0.5) / 2**23)
    for normals in (_normals, jax.jit(_normals, static_argnums=1)):
        assert_allclose(normals(digits, dtype), exact, rtol=1e-6)


def test_digit_tables_give_the_points_of_the_direction_numbers():
    directions, tables = sobol._directions(5, 19), sobol._digit_tables(5, 19)
    for index in (0, 1, 17, 2**16 + 4321, 2**19 - 1):
        used = [bool(index >> bit & 1) for bit in range(19)]
        rows = [table[index >> 4 * place & 15] for place, table in enumerate(tables)]
        assert (np.bitwise_xor.reduce(rows) == np.bitwise_xor.reduce(directions[used])).all()


def test_direction_numbers_are_scipys():
    engine, points = qmc.Sobol(3000, scramble=False, bits=32), []
    for bit in range(16):
        # SciPy follows a Gray code, in which point 2^(k+1) - 1 is direction k alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        points.append(engine.random(1)[0] * 2.0**32)
    assert np.array_equal(sobol.reverse_bits(sobol._directions(3000, 16)), points)
