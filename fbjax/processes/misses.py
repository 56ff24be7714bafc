"""Saying in words which of its source's moments a tree or a lattice misses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbjax.processes.moments import Moments


class Misses(NamedTuple):
    """Each stage's largest error, (T,)."""

    mean: NDArray[np.floating]  # in the source's deviations
    variance: NDArray[np.floating]  # the ratio to the source's that lies farthest from 1
    correlation: NDArray[np.floating]

    def of_means(self) -> list[str]:
        return _phrase("mean", self.mean <= 0.01, f"{self.mean.max():.2g} deviations")

    def of_variances(self) -> list[str]:
        worst = self.variance[abs(self.variance - 1).argmax()]
        size = f"{abs(worst - 1):.0%}" if worst < 2 else f"a factor of {worst:,.1f}"
        return _phrase("variances", abs(self.variance - 1) <= 0.02, size)

    def of_correlations(self) -> list[str]:
        return _phrase("correlations", self.correlation <= 0.02, f"{self.correlation.max():.2f}")


def _phrase(moment: str, met: NDArray[np.bool_], size: str) -> list[str]:
    stages = np.flatnonzero(~met)
    return [f"the {moment} of {stages_in_words(stages)}, by up to {size}"] if len(stages) else []


def misses_of(ours: Moments, source: Moments, rounding: float) -> Misses:
    """Compare moments. An error within `rounding`, as a share of the values' size, is no miss."""
    ours, source = (Moments._make(np.asarray(x, float) for x in side) for side in (ours, source))
    mean, deviation = np.asarray(source.mean), np.asarray(source.deviation)
    resolution = rounding * abs(mean)
    varies = deviation > resolution
    unit = varies / np.where(varies, deviation, 1)
    means = (abs(np.asarray(ours.mean) - mean) - resolution).clip(0) * unit
    ratios = np.where(varies, np.asarray(ours.variance) * unit**2, 1)
    correlations = abs(np.asarray(ours.correlations - source.correlations))
    both_vary = Moments._make((mean, np.ones(correlations.shape))).times(varies).lagged
    correlations *= both_vary
    worst_ratio = np.take_along_axis(ratios, abs(ratios - 1).argmax(1)[:, None], 1)[:, 0]
    return Misses(means.max(1), worst_ratio, correlations.max((1, 2, 3)))


def stages_in_words(indices: NDArray[np.integer] | list[int]) -> str:
    """Name stages in words, counting from 1."""
    numbers = [str(t + 1) for t in indices]
    if len(numbers) > 4:
        return f"{len(numbers)} stages from {numbers[0]} to {numbers[-1]}"
    return f"stage{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
