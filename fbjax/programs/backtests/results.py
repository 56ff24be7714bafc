"""What a backtest found."""

from collections.abc import Iterator, Mapping

import numpy as np

from fbjax.basics.types import Floats
from fbjax.programs.results import Realised, with_error

_LEAST_BLOCKS = 5


def dependent_error(costs: Floats, horizon: int) -> float:
    """The standard error of a mean of consecutive costs, by overlapping batch means.

    A batch is a whole number of horizons, which also evens out a season of that length.
    """
    count = len(costs)
    if count < _LEAST_BLOCKS:
        return np.inf
    length = min(horizon * int(np.ceil(count**0.5 / horizon)), count // _LEAST_BLOCKS)
    means = np.convolve(costs - costs.mean(), np.ones(length) / length, "valid")
    return float(np.sqrt((means**2).mean() * length / (count - length)))


class Backtest(Mapping[str, Realised]):
    """The runs "tree", "mean" and "foresight". It prints as a table."""

    def __init__(self, runs: dict[str, Realised], horizon: int) -> None:
        self._runs, self._horizon = runs, horizon

    def __getitem__(self, name: str) -> Realised:
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def _above_the_mean(self, name: str) -> tuple[float, float]:
        differences = self[name].costs - self["mean"].costs
        return float(differences.mean()), dependent_error(differences, self._horizon)

    def __repr__(self) -> str:
        rows = [["plan", "cost a step", "minus the mean plan's"]]
        for name, run in self.items():
            difference = with_error(*self._above_the_mean(name)) if name != "mean" else ""
            rows.append([name, with_error(run.value, run.stderr), difference])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        title = f"Backtest of {len(self['tree'].costs):,} steps, ± one standard error:"
        return "\n".join([title, *lines, self._verdict()])

    def _verdict(self) -> str:
        difference, error = self._above_the_mean("tree")
        if np.isinf(error):
            return "These are too few steps for a standard error."
        if abs(difference) <= 2 * error + 1e-9 * abs(self["mean"].costs).mean():
            return "These steps show no clear difference between the tree and the mean forecast."
        which = "cheaper" if difference < 0 else "more costly"
        return f"The tree is {which} than the mean forecast, by more than two standard errors."
