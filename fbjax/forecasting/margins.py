"""The scale on which a model takes one variable to be normal.

The last axis of each array is time, and `phases` gives each time's point in the season.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fbjax.basics.types import Floats
from fbjax.processes.copulas.marginals import NOTABLE_TIE


class Scores(NamedTuple):
    """Values on the normal scale. A tied value gives only a range, and a missing one NaN."""

    typical: Floats
    lowest: Floats
    highest: Floats


class Identity(NamedTuple):
    """The scores are the values. A score beyond a bound gives that bound."""

    lower: float = -np.inf
    upper: float = np.inf

    def scores(self, values: Floats, phases: np.ndarray) -> Scores:
        return Scores(values, values, values)

    def values(self, scores: Floats, phases: np.ndarray) -> Floats:
        return scores.clip(self.lower, self.upper)


class Logarithm:
    def scores(self, values: Floats, phases: np.ndarray) -> Scores:
        return Scores(*[np.log(values)] * 3)

    def values(self, scores: Floats, phases: np.ndarray) -> Floats:
        return np.exp(scores.clip(max=700))


class Ranks:
    """The copula's score is Φ⁻¹(F(x)), where F is the empirical distribution at x's phase."""

    def __init__(self, values: Floats, phases: np.ndarray) -> None:
        everything = values[np.isfinite(values)]
        parts = (values[..., phases == phase] for phase in range(phases.max() + 1))
        seen = (part[np.isfinite(part)] for part in parts)
        self._tables = [np.sort(part if len(part) else everything) for part in seen]
        # Ties narrow the middle scores, whose mean and variance must be the latent ones'.
        middles = (_ranked(table, table).typical for table in self._tables)
        self._moments = [(own.mean(), own.std() or 1) for own in middles]

    def scores(self, values: Floats, phases: np.ndarray) -> Scores:
        scores = np.empty((3, *values.shape))
        for phase in np.unique(phases):
            at, (mean, deviation) = phases == phase, self._moments[phase]
            middle, lowest, highest = _ranked(values[..., at], self._tables[phase])
            scores[..., at] = (middle - mean) / deviation, lowest, highest
        return Scores(*np.where(np.isnan(values), np.nan, scores))

    def values(self, scores: Floats, phases: np.ndarray) -> Floats:
        values = np.empty_like(scores)
        for phase in np.unique(phases):
            at, table = phases == phase, self._tables[phase]
            place = ndtr(scores[..., at]) * len(table) - 0.5
            values[..., at] = np.interp(place, np.arange(len(table)), table)
        return values


Margin = Identity | Logarithm | Ranks


def margin_for(model: str, values: Floats, seen: Floats, phases: np.ndarray) -> Margin:
    """A model's scale. Its bounds must suit all `values`, but ranks come only from those `seen`."""
    if model == "copula":
        return Ranks(seen, phases)
    if model == "lognormal" or (model == "returns" and np.nanmin(values) > 0):
        return Logarithm()
    return Identity(*natural_bounds(values)) if model in ("changes", "level") else Identity()


def natural_bounds(values: Floats) -> tuple[float, float]:
    """The bounds are 0 for values of one sign, 1 for shares, or an extreme with many ties."""
    values = values[np.isfinite(values)]
    least, most = float(values.min()), float(values.max())
    lower = 0.0 if least >= 0 else -np.inf
    upper = 0.0 if most <= 0 else 1.0 if 0 <= least < 0.5 < most <= 1 else np.inf
    piled = [(values == end).sum() >= max(3, len(values) / 100) for end in (least, most)]
    return least if piled[0] else lower, most if piled[1] else upper


def _ranked(values: Floats, table: Floats) -> Scores:
    values, count = values.clip(table[0], table[-1]), len(table)
    below, up_to = (table.searchsorted(values, side) / count for side in ("left", "right"))  # type: ignore[call-overload]
    middle = ndtri(((below + up_to) / 2).clip(0.5 / count, 1 - 0.5 / count))
    tied = up_to - below > max(NOTABLE_TIE, 1.5 / count)
    return Scores(middle, *(np.where(tied, ndtri(end), middle) for end in (below, up_to)))
