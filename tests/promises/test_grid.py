"""Each promise on a grid of ordinary processes: it holds by an independent count, or it warns.

FBJAX_CASES sets the number of seeds. The default suite runs one, in alternating precisions.
"""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import fbjax as fb
from tests.support import foresight, lognormal_moments, moments

SEEDS = int(os.environ.get("FBJAX_CASES", 1))
DRAWS = 200_000


def scores(rng, stages, count=2000):
    pull = rng.uniform(0.3, 0.9)
    cov = pull ** abs(np.subtract.outer(range(stages), range(stages)))
    return rng.multivariate_normal(np.zeros(stages), cov, count)


def arrivals(state, t, noise, chance):
    return state, (ndtr(noise) < chance).sum().astype(noise.dtype)


# A process from a generator, and a branching with room for its covariances.
FAMILIES = {
    "persistent": lambda rng: (
        fb.autoregression(4, rng.uniform(0.9, 0.999), start=rng.choice([0, 1e3])),
        [4, 3, 2, 2],
    ),
    "skewed": lambda rng: (fb.geometric_brownian_motion(3, rng.uniform(0.1, 0.6)), [5, 4, 3]),
    "bounded": lambda rng: (
        fb.GaussianCopula.fit((0.4 + 0.3 * scores(rng, 3)).clip(0, 1)),
        [5, 4, 4],
    ),
    "discrete": lambda rng: (
        fb.StateSpace(arrivals, 2, 0.0, noise_dim=3, args=(rng.uniform(0.05, 0.5),)),
        [4, 4],
    ),
    "wide": lambda rng: (
        fb.geometric_brownian_motion(
            2, rng.uniform(0.1, 0.3, 15), correlation=0.4 + 0.6 * np.eye(15)
        ),
        [20, 4],
    ),
    "long": lambda rng: (
        fb.geometric_brownian_motion(20, rng.uniform(0.2, 0.6), start=100.0, dt=1 / 20),
        [4, 4, 3, 2] + [1] * 16,
    ),
}
CASES = [
    pytest.param(name, wide, seed, marks=[pytest.mark.slow] * (SEEDS == 1 and wide != i % 2))
    for i, name in enumerate(FAMILIES)
    for wide in (False, True)
    for seed in range(SEEDS)
]


@pytest.fixture
def case(name, wide, seed):
    with jax.enable_x64(wide):
        process, branching = FAMILIES[name](np.random.default_rng(seed))
        yield process, branching, np.asarray(process.sample(seed, DRAWS), float)


def true_moments(process, paths):
    """With how far they may be off: by formula where there is one, or else from plain samples."""
    if isinstance(process, fb.Gaussian):
        return np.ravel(process.mean), np.asarray(process.cov), 0
    if isinstance(process, fb.LogNormal):
        return *lognormal_moments(process), 0
    flat = paths.reshape(len(paths), -1)
    return flat.mean(0), np.cov(flat.T), 8 / DRAWS**0.5


def with_warnings(build):
    with warnings.catch_warnings(record=True, action="always") as seen:
        return build(), " ".join(str(warning.message) for warning in seen)


@pytest.mark.parametrize(("name", "wide", "seed"), CASES)
@pytest.mark.slow(but="skewed|discrete")
def test_a_matched_tree(case, seed, record_property):
    process, branching, paths = case
    tree, said = with_warnings(lambda: fb.quantize(process, branching, "matched", key=seed))
    (mean, cov), (true_mean, true_cov, slack) = moments(tree), true_moments(process, paths)
    deviation = np.diag(true_cov) ** 0.5
    kept = {
        "the mean": abs((mean - true_mean) / deviation).max() < 0.01 + slack,
        "the variances": abs(np.diag(cov) / deviation**2 - 1).max() < 0.02 + slack,
        "the correlations": abs((cov - true_cov) / np.outer(deviation, deviation)).max()
        < 0.02 + slack,
    }
    record_property("warning", said)
    assert all(held or (process.dim > 1 and promise in said) for promise, held in kept.items()), (
        kept
    )
    values = np.asarray(tree.values)[tree.mask]
    if isinstance(process, fb.LogNormal):
        assert values.min() > 0
    elif not isinstance(process, fb.Gaussian):
        assert paths.min() <= values.min() and values.max() <= paths.max()
    assert foresight(tree) < 1e-5


@pytest.mark.parametrize(("name", "wide", "seed"), CASES)
@pytest.mark.slow(but="skewed|discrete")
def test_a_matched_lattice(case, seed, record_property):
    process, _, paths = case
    lattice, said = with_warnings(lambda: fb.lattice(process, 16, key=seed))
    probs, values = np.asarray(lattice.marginals(), float)[..., None], np.asarray(lattice.values)
    mean = (probs * values).sum(1)
    variance = (probs * (values - mean[:, None]) ** 2).sum(1).ravel()
    true_mean, true_cov, slack = true_moments(process, paths)
    kept = {
        "the mean": (
            abs(mean.ravel() - true_mean) < (0.01 + slack) * np.diag(true_cov) ** 0.5
        ).all(),
        "the variances": abs(variance / np.diag(true_cov) - 1).max() < 0.02 + slack,
    }
    record_property("warning", said)
    assert all(held or (process.dim > 1 and promise in said) for promise, held in kept.items()), (
        kept
    )
    if isinstance(process, fb.LogNormal):
        assert values.min() > 0
    elif not isinstance(process, fb.Gaussian):
        assert paths.min() <= values.min() and values.max() <= paths.max()


@pytest.mark.parametrize(("name", "wide", "seed"), [c for c in CASES if c.values[0] != "wide"])
def test_a_conditional_law_is_that_of_the_paths_that_began_so(case, seed):
    process, _, paths = case
    first = paths[:, 0, 0]
    today = np.quantile(first, np.random.default_rng(seed).uniform(0.02, 0.98), method="nearest")
    gaps = abs(first - today)
    alike = paths[gaps <= np.quantile(gaps, 0.01), 1, 0]
    history = jnp.asarray([today], process.dtype)
    given = np.asarray(process.conditional(history).sample(seed + 1, DRAWS), float)[:, 0, 0]
    assert abs(given.mean() - alike.mean()) < alike.std() * (0.02 + 4 / len(alike) ** 0.5)
    assert abs(given.std() / alike.std() - 1) < 0.03 + 6 / len(alike) ** 0.5
