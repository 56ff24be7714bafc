"""The normal law of windows of scores: its covariance, and its conditioning on their start."""

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import ndtr

from fbjax.basics.types import Floats
from fbjax.processes.copulas.marginals import untied_correlation
from fbjax.processes.estimation.fitting import estimate

_LONGEST_LEAD = 3  # rows, by which one variable's innovation may come before another's
_TRUNCATION = 7.0  # deviations, which stand in for an infinite end


def window_covariance(windows: Floats, ranks: Floats | None) -> Floats:
    """The covariance of windows (n, T, D). A copula's `ranks` correct it for ties."""
    weights = np.full(len(windows), 1 / len(windows))
    cov = estimate(windows, weights, None).cov
    if ranks is None:
        return cov
    correlation, deviation = correlation_of(cov)
    return untied_correlation(correlation, ranks, weights) * np.outer(deviation, deviation)


def correlation_of(cov: Floats) -> tuple[Floats, Floats]:
    """The correlation matrix and the deviations. A constant is correlated with nothing."""
    deviation = cov.diagonal().clip(0) ** 0.5
    inverse = (deviation > 0) / np.where(deviation > 0, deviation, 1)
    correlation = cov * np.outer(inverse, inverse)
    np.fill_diagonal(correlation, 1)
    return correlation, deviation


def joint_covariance(windows: Floats, covs: list[Floats]) -> Floats:
    """A stage-major covariance for windows (n, T, D), in which each variable keeps its own.

    Only the variables' innovations are correlated, alike at all stages. One estimate for all would
    have far more numbers to estimate, and would forecast each variable worse.
    """
    count, length, dim = windows.shape
    if dim == 1:
        return covs[0]
    factors, innovations = [], np.zeros_like(windows)
    for d, cov in enumerate(covs):
        correlation, deviation = correlation_of(cov)
        factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(length))
        scores = (windows - windows.mean(0))[..., d] / np.where(deviation > 0, deviation, np.inf)
        innovations[..., d] = solve_triangular(factor, scores.T, lower=True).T
        factors.append(deviation[:, None] * factor)

    between = np.zeros((dim * length, dim * length))
    for lead in range(min(_LONGEST_LEAD + 1, length)):
        earlier, later = innovations[:, : length - lead], innovations[:, lead:]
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


def conditional_law(cov: Floats, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """The mean (n, F - k) and covariance of the rest, if the first k of F lie within these ends.

    The scores have mean 0. This is a Kalman filter that learns one score at a time. It is exact
    for equal ends and for NaN, which says nothing. After a range, it keeps the right moments.
    """
    mean, floors, cov = np.zeros((len(lowest), len(cov))), 1e-10 * cov.diagonal(), cov[None]
    for low, high, floor in zip(lowest.T, highest.T, floors, strict=False):
        free = cov[:, 0, 0] > floor
        deviation = np.sqrt(np.where(free, cov[:, 0, 0], 1))
        shift, left = _truncated_moments(*(np.array([low, high]) - mean[:, 0]) / deviation)
        effect = cov[:, 0, 1:] * (free / deviation)[:, None]
        mean = mean[:, 1:] + shift[:, None] * effect
        learnt = 1 - (left if np.ptp(left) else left[:1])  # histories share it while they can
        cov = cov[:, 1:, 1:] - (learnt[:, None] * effect)[:, None] * effect[..., None]
    return mean, np.broadcast_to(cov, (len(mean), *cov.shape[1:]))


def _truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a standard normal between these ends."""
    a, b = low.clip(-_TRUNCATION, _TRUNCATION), high.clip(-_TRUNCATION, _TRUNCATION)
    mass = ndtr(b) - ndtr(a)
    wide = mass > 1e-9
    at_a, at_b = np.exp(-np.square([a, b]) / 2) / np.sqrt(2 * np.pi) / np.where(wide, mass, 1)
    mean = np.where(wide, at_a - at_b, np.clip(0, low, high))
    variance = np.where(wide, 1 + a * at_a - b * at_b - mean**2, 0).clip(0, 1)
    return np.nan_to_num(mean), np.where(np.isnan(low), 1, variance)
