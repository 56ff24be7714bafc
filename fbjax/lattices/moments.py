"""The moments of a lattice's stages: their regressions, and warnings of those that it misses."""

import numpy as np
from jax import Array, lax

from fbjax.basics.arguments import warn
from fbjax.basics.numerics import einsum, matmul, safe_root
from fbjax.kernels import to_host
from fbjax.lattices.lattice import Lattice
from fbjax.processes.gaussians.covariance import cholesky, inverse_root, whitener
from fbjax.processes.misses import misses_of
from fbjax.processes.moments import Moments, lagged_rows, observed_moments

CHECKED_LAGS = 12
_CHECKED_PATHS = 8192
_NOTABLE_LOSS = 0.05


def lattice_moments(lattice: Lattice, lags: int) -> Moments:
    """Compute a lattice's means and lagged covariances exactly, in NumPy."""
    values, probs = np.asarray(lattice.values, float), np.asarray(lattice.marginals(), float)
    # Measured from one node, a constant has no variance at all, rather than rounding.
    offsets = values - values[:, :1]
    shift = np.einsum("tn,tnd->td", probs, offsets)
    # For each node, the earlier values' deviations from their means, times its probability.
    past, lagged = np.zeros((lags + 1, *values.shape[1:])), []
    stages = zip(offsets - shift[:, None], probs, np.asarray(lattice.transitions), strict=True)
    for centred, weights, moves in stages:
        past = np.concatenate([[weights[:, None] * centred], moves.T @ past[:-1]])
        lagged.append(centred.T @ past)
    return Moments._make((values[:, 0] + shift, np.stack(lagged)))


def warn_if_paths_not_markov(paths: np.ndarray, weights: np.ndarray) -> None:
    some = np.random.default_rng(0).choice(len(paths), min(len(paths), _CHECKED_PATHS), False)
    weights = weights[some] / weights[some].sum()
    moments = observed_moments(paths[some], weights, min(paths.shape[1] - 1, CHECKED_LAGS))
    warn_if_not_markov(moments, 1 / float(weights @ weights))


def warn_if_not_markov(moments: Moments, samples: float, hidden_state: bool = False) -> None:
    error, stage, lag = _markov_error(to_host(moments))
    if error > _NOTABLE_LOSS + 4 / samples**0.5:
        remedy = "Use state=True" if hidden_state else "Add what it remembers as a variable"
        warn(
            "The source is not Markov in its value, and a lattice remembers nothing else. That "
            f"puts correlations off by up to {error:.2f}, between stages {stage - lag} and "
            f"{stage}. {remedy}, or use a tree."
        )


def _markov_error(moments: Moments) -> tuple[float, int, int]:
    """Return the largest error in a correlation under the Markov property, its stage and lag."""
    true = np.asarray(moments.correlations, float)
    implied, inverses = true.copy(), np.linalg.pinv(true[:, 0], 1e-6, hermitian=True)
    for t in range(1, len(true)):
        implied[t, 2:] = true[t, 1] @ inverses[t - 1] @ implied[t - 1, 1:-1]
    errors = abs(implied - true)
    stage, lag = np.unravel_index(errors.argmax(), errors.shape)[:2]
    return float(errors.max()), int(stage) + 1, int(lag)


def warn_of_misses(lattice: Lattice, source: Moments) -> None:
    """Compare a finished lattice's stages with the source's."""
    lattice, source = to_host((lattice, source))
    if not (np.isfinite(lattice.values).all() and np.isfinite(lattice.transitions).all()):
        return  # that is an error, which the caller raises
    source = source._replace(lagged=source.lagged[:, :1])
    rounding = 4 * float(np.finfo(lattice.values.dtype).eps)
    misses = misses_of(lattice_moments(lattice, 0), source, rounding)
    if parts := misses.of_means() + misses.of_variances():
        several = ", or a matched tree, which needs far fewer" * (lattice.dim > 1)
        warn(f"The matched lattice misses {'; '.join(parts)}. Use more nodes{several}.")


def factors_of(covs: Array) -> Array:
    if covs.shape[-1] == 1:
        return safe_root(covs, 2)
    return lax.map(cholesky, covs)


def regression_of(moments: Moments) -> tuple[Array, Array]:
    """Return the Cholesky factors of the stages' covariances, and the slopes, both (T, D, D).

    X_t − mean_t = slope_t · (X_(t−1) − mean_(t−1)) + a residual. The first slope is zero.
    """
    factor = factors_of(moments.lagged[:, 0])
    if moments.lagged.shape[1] == 1:
        return factor, 0 * factor
    before = stage_before(whitener(factor))
    return factor, matmul(matmul(moments.lagged[:, 1], before.mT), before)


def stage_before(by_stage: Array) -> Array:
    """Each stage gets the row of the one before, and the first gets zeros."""
    return lagged_rows(by_stage, 1)[:, 1]


def whitened(points: Array, probs: Array) -> Array:
    """Move points (T, N, D) as little as gives each stage the mean 0 and the covariance I."""
    points = points - einsum("tn,tnd->td", probs, points)[:, None]
    return matmul(points, inverse_root(matmul(points.mT * probs[:, None], points)))


def spacing_of(moments: Moments, counts: tuple[int, ...]) -> Array:
    """Return a fraction of the gap between neighbouring nodes, (T, D)."""
    shares = 0.5 * np.array(counts, moments.mean.dtype) ** (-1 / moments.mean.shape[1])
    return moments.deviation * shares[:, None]
