"""The normal law of later scores, given what is known of earlier ones, for many histories."""

import numpy as np
from scipy.special import ndtr

from fbjax.basics.types import Floats

_FAR = 7.0  # deviations


def given(cov: Floats, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
    """The mean (n, F - k) and covariance of the rest, if the first k of F lie within these ends.

    The scores have mean 0. This is a Kalman filter that learns one score at a time. It is exact
    for equal ends and for NaN, which says nothing. After a range, it keeps the right moments.
    """
    mean, floors, cov = np.zeros((len(lowest), len(cov))), 1e-10 * cov.diagonal(), cov[None]
    for low, high, floor in zip(lowest.T, highest.T, floors, strict=False):
        free = cov[:, 0, 0] > floor
        deviation = np.sqrt(np.where(free, cov[:, 0, 0], 1))
        shift, left = _truncated((low - mean[:, 0]) / deviation, (high - mean[:, 0]) / deviation)
        effect = cov[:, 0, 1:] * (free / deviation)[:, None]
        mean = mean[:, 1:] + shift[:, None] * effect
        learnt = 1 - (left if np.ptp(left) else left[:1])  # histories share it while they can
        cov = cov[:, 1:, 1:] - (learnt[:, None] * effect)[:, None] * effect[..., None]
    return mean, np.broadcast_to(cov, (len(mean), *cov.shape[1:]))


def _truncated(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a standard normal between these ends."""
    a, b = low.clip(-_FAR, _FAR), high.clip(-_FAR, _FAR)
    mass = ndtr(b) - ndtr(a)
    wide = mass > 1e-9
    at_a, at_b = (
        np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) / np.where(wide, mass, 1) for x in (a, b)
    )
    mean = np.where(wide, at_a - at_b, np.clip(0, low, high))
    variance = np.where(wide, 1 + a * at_a - b * at_b - mean**2, 0).clip(0, 1)
    return np.nan_to_num(mean), np.where(np.isnan(low), 1, variance)
