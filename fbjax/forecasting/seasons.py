"""The cycles that a series shows, and its mean along them. A cycle is a length in rows."""

import numpy as np
from scipy.special import fdtrc

from fbjax.basics.types import Floats

_HARMONICS = 4
_SIGNIFICANCE = 0.002


def shown_cycles(values: Floats, cycles: list[float]) -> list[float]:
    """Those of the increasing `cycles` along which one variable's levels or changes differ."""
    shown, shorter = [], 1.0
    for cycle in cycles:
        # The means of whole shorter cycles are compared: days within a week, or months in a year.
        block = int(shorter if cycle % 1 == 0 else max(1, round(cycle / 12 / shorter)) * shorter)
        blocks = values[: len(values) // block * block].reshape(-1, block)
        known = np.isfinite(blocks).sum(1)
        means = np.nansum(blocks, 1) / np.where(2 * known > block, known, np.nan)
        phases = (np.arange(len(means)) * block % cycle // block).astype(int)
        if _differ(means, phases) or _differ(np.diff(means), phases[1:]):
            shown.append(cycle)
        shorter = cycle
    return shown


def _differ(values: Floats, groups: np.ndarray) -> bool:
    """An analysis of the variance of ranks."""
    known = np.isfinite(values)
    values, groups = values[known], np.unique(groups[known], return_inverse=True)[1]
    ranks = np.sort(values).searchsorted(values) / max(1, len(values))
    counts = np.bincount(groups)
    if not 1 < len(counts) < len(values) or not ranks.any():
        return False
    means = (np.bincount(groups, ranks) / counts)[groups]
    between, within = len(counts) - 1, len(values) - len(counts)
    ratio = means.var() / between / ((ranks - means).var() / within + 1e-300)
    return bool(fdtrc(between, within, ratio) < _SIGNIFICANCE)


def seasonal_mean(scores: Floats, cycles: list[float], rows: int) -> tuple[Floats, float]:
    """Over `rows` rows, of which `scores` are the first; and how many numbers were fitted.

    A cycle of whole rows has a mean for each. Another, such as a year of days, has a few waves.
    """
    known, time = np.flatnonzero(np.isfinite(scores)), np.arange(rows)
    whole = int(max(cycle for cycle in [1, *cycles] if cycle % 1 == 0))
    waves = [k / cycle for cycle in cycles if cycle % 1 for k in range(1, _HARMONICS + 1)]
    angles = 2 * np.pi * np.outer(time, waves)
    terms = np.hstack([np.cos(angles), np.sin(angles)])
    counts = np.bincount(known % whole, minlength=whole)

    def by_phase(values: Floats) -> Floats:
        first = values[0]  # measured from it, a constant comes out exactly
        sums = np.bincount(known % whole, values - first, whole)
        return (
            first + np.where(counts, sums / counts.clip(1), sums.sum() / len(known))[time % whole]
        )

    rest = scores[known] - by_phase(scores[known])[known]
    smooth = terms @ np.linalg.lstsq(terms[known], rest)[0]
    return smooth + by_phase(scores[known] - smooth[known]), whole + terms.shape[1]
