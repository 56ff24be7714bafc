"""The observed distribution of each stage and variable."""

import itertools

import numpy as np

from fbjax.basics.types import Floats
from fbjax.processes.paths import Paths

MOST_QUANTILES = 4096
NOTABLE_TIE = 0.05  # the probability of one value, below which it weakens no correlation
_TERMS = 200
_LATENT = 0.999 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 101))


def quantile_table(paths: Paths) -> Floats:
    """The means (T, D, K) of K equally likely slices of the paths, which keep the sample's mean."""
    if len(paths) <= MOST_QUANTILES and np.ptp(paths.weights) == 0:
        return np.sort(np.moveaxis(paths.values, 0, -1))
    edges = np.linspace(0, 1, MOST_QUANTILES + 1)

    def slices(column: np.ndarray) -> np.ndarray:
        order = np.argsort(column)
        values, weights = column[order].astype(float), paths.weights[order]
        mass = np.append(0, np.cumsum(weights))
        integral = np.interp(edges, mass, np.append(0, np.cumsum(weights * values)))
        # Held between its ends, a slice of equal values is exactly that value.
        ends = values[np.searchsorted(mass[1:-1], edges)]
        return np.clip(np.diff(integral) * MOST_QUANTILES, ends[:-1], ends[1:])

    table = np.apply_along_axis(slices, 0, paths.values)
    return np.moveaxis(table, 0, -1).astype(paths.values.dtype)


def normal_scores(paths: Paths) -> Floats:
    """The normal quantile of each value's level, (n, T, D). Equal values share their middle one."""
    from scipy.special import ndtri

    def scores(column: np.ndarray) -> np.ndarray:
        which = np.unique(column, return_inverse=True)[1]
        mass = np.bincount(which, paths.weights)
        return ndtri((np.cumsum(mass) - mass / 2).clip(1e-15, 1 - 1e-15))[which]

    return np.apply_along_axis(scores, 0, paths.values)


def untied_correlation(correlation: Floats, scores: Floats, weights: Floats) -> Floats:
    """The latent correlations under which tied scores have the observed `correlation`.

    By Mehler's formula, the scores' correlation is a power series in the latent one.
    """
    columns = scores.reshape(len(scores), -1).T
    series = np.array([_hermite_coefficients(column, weights) for column in columns])
    if not (tied := series[:, 0] < 1).any():
        return correlation

    def implied(latent: float) -> Floats:
        return (series * latent ** np.arange(1, _TERMS + 1)) @ series.T

    latent, below = np.full_like(correlation, _LATENT[0]), implied(_LATENT[0])
    for low, high in itertools.pairwise(_LATENT):
        above = implied(high)
        latent += (high - low) * ((correlation - below) / (above - below).clip(1e-12)).clip(0, 1)
        below = above
    latent = np.where(tied | tied[:, None], latent, correlation)
    np.fill_diagonal(latent, 1)
    # Found pair by pair, they need not form a correlation matrix.
    variances, directions = np.linalg.eigh(latent)
    floor = np.clip(np.linalg.eigvalsh(correlation)[0] / 4, 0, 0.01)
    latent = (directions * variances.clip(floor)) @ directions.T
    return (latent + latent.T) / 2 / np.sqrt(np.outer(np.diag(latent), np.diag(latent)))


def _hermite_coefficients(scores: Floats, weights: Floats) -> Floats:
    """Expand the standardised score, a step function of the latent one, from degree 1 on."""
    from scipy.special import ndtri

    steps, which, counts = np.unique(scores, return_inverse=True, return_counts=True)
    mass, coefficients = np.bincount(which, weights), np.eye(1, _TERMS)[0]
    if len(steps) == 1 or mass[counts > 1].max(initial=0) < NOTABLE_TIE:
        return coefficients
    edges = ndtri(mass.cumsum()[:-1].clip(1e-15, 1 - 1e-15))
    before, term = 0 * edges, np.diff(steps) * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, _TERMS + 1):
        coefficients[k - 1] = term.sum() / k**0.5
        before, term = term, (edges * term - (k - 1) ** 0.5 * before) / k**0.5
    return coefficients / np.sqrt(mass @ (steps - mass @ steps) ** 2)
