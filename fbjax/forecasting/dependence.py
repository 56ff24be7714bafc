"""The covariance of windows of scores: first within each variable, then between them."""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from fbjax.basics.types import Floats
from fbjax.processes.copulas.marginals import untied_correlation
from fbjax.processes.estimation.fitting import estimate

_LONGEST_LEAD = 3  # rows, by which one variable's surprise may come before another's


def window_covariance(windows: Floats, weights: Floats, ranks: Floats | None) -> Floats:
    """Of windows (n, T, D). A copula also gives its scores, whose ties weaken correlations."""
    cov = estimate(windows, weights, None).cov
    if ranks is None:
        return cov
    correlation, deviation = correlation_of(cov)
    return untied_correlation(correlation, ranks, weights) * np.outer(deviation, deviation)


def correlation_of(cov: Floats) -> tuple[Floats, Floats]:
    """With the deviations. A constant is correlated with nothing."""
    deviation = cov.diagonal().clip(0) ** 0.5
    inverse = (deviation > 0) / np.where(deviation > 0, deviation, 1)
    correlation = cov * np.outer(inverse, inverse)
    np.fill_diagonal(correlation, 1)
    return correlation, deviation


def joined(windows: Floats, covs: list[Floats]) -> Floats:
    """A stage-major covariance for windows (n, T, D), in which each variable keeps its own.

    Only the variables' surprises are correlated, alike at all stages. One covariance for all would
    have far more numbers to estimate, and would forecast each variable worse.
    """
    count, length, dim = windows.shape
    if dim == 1:
        return covs[0]
    factors, surprises = [], np.zeros_like(windows)
    for d, cov in enumerate(covs):
        correlation, deviation = correlation_of(cov)
        factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(length))
        scores = (windows - windows.mean(0))[..., d] / np.where(deviation > 0, deviation, np.inf)
        surprises[..., d] = solve_triangular(factor, scores.T, lower=True).T
        factors.append(deviation[:, None] * factor)

    between = np.zeros((dim * length, dim * length))
    for lead in range(min(_LONGEST_LEAD + 1, length)):
        earlier, later = surprises[:, : length - lead], surprises[:, lead:]
        products = np.einsum("ntd,nte->de", earlier, later)
        # Stages at which either variable is constant do not count.
        sizes = np.einsum("td,te->de", (earlier**2).sum(0) ** 0.5, (later**2).sum(0) ** 0.5)
        found = products / np.where(sizes > 0, sizes, 1) * (1 - np.eye(dim))
        trusted = found * (1 - 4 / (count * found**2 + 1e-300)).clip(0) if lead else found / 2
        between += np.kron(trusted, np.eye(length, k=lead))
    between += between.T
    between /= max(1, -np.linalg.eigvalsh(between)[0] / 0.9999)
    order = np.arange(dim * length).reshape(dim, length).T.ravel()
    factor = block_diag(*factors)[order]
    return factor @ (np.eye(len(between)) + between) @ factor.T
