"""The sweeps and the processes behind the figures."""

import dataclasses
import hashlib
import json
import tomllib
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import fbjax as fb
from fbjax.sweeps.programs import instance
from fbjax.sweeps.spec import Case

OPTIMAL = ["stagewise", "forward-backward", "nested"]
WITH_RANDOM = ["monte-carlo", *OPTIMAL]
FIGURE_2 = ([1, 2, 3], [[1, 0.3, 0], [0.3, 0.7, 0.3], [0, 0.3, 0.5]])

_SMALLEST = {"dim": 1, "stages": 2, "branching": 2}
_BATCH = 1  # with few cases a shape, a batched program would not repay its compilation


@dataclasses.dataclass
class Run:
    out: Path
    quick: bool

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def seeded(self, count: int = 4) -> list[jax.Array]:
        return [jax.random.key(seed) for seed in range(self.pick(count, 2))]

    def study(self, metric: str, **grid: Any) -> pd.DataFrame:
        """A sweep of one metric, over 4 seeds unless the grid says otherwise."""
        return self._sweep(
            {"metrics": [metric], "batch": _BATCH, "grid": {"seed": [0, 1, 2, 3], **grid}}
        )

    def table(self, name: str, metrics: list[str] | None = None, **grid: Any) -> pd.DataFrame:
        """The sweep of a spec beside this file, with any parameters replaced."""
        spec = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text())
        spec["random"] = {
            key: law for key, law in spec.get("random", {}).items() if key not in grid
        }
        return self._sweep(
            spec | {"grid": spec["grid"] | grid, "metrics": metrics or spec["metrics"]}
        )

    def _sweep(self, spec: dict[str, Any]) -> pd.DataFrame:
        spec = _shrunk(spec) if self.quick else spec
        name = hashlib.sha256(
            json.dumps([fb.__version__, spec], sort_keys=True).encode()
        ).hexdigest()
        results = fb.sweep(spec, self.out / "sweeps" / name[:12])
        if (failed := results["status"] == "failed").any():  # leaving them out would bias a figure
            raise RuntimeError(f"A case failed: {results[failed].iloc[0].to_dict()}")
        return results


def _shrunk(spec: dict[str, Any]) -> dict[str, Any]:
    """The smallest shape, with two branching factors at most: compiling is what takes the time."""
    grid = spec["grid"] | _SMALLEST | {"seed": [0, 1]}
    if isinstance(spec["grid"].get("branching"), list) and "model" not in grid:
        grid["branching"] = [2, 3]
    if "samples" in grid:
        grid["samples"] = 20_480
    random = {name: law for name, law in spec.get("random", {}).items() if name not in _SMALLEST}
    return spec | {"grid": grid, "random": random, "draws": min(spec.get("draws", 1), 2)}


def excess(results: pd.DataFrame, metric: str, column: str, base: str) -> pd.DataFrame:
    """Each case's metric less that of the case that differs only in having `base` in `column`."""
    same = [name for name in results.loc[:, "dim":"draw"] if name != column]
    bases = results.loc[results[column] == base, [*same, metric]].rename(columns={metric: "base"})
    paired = results[results[column] != base].merge(bases, on=same)
    return paired.assign(
        excess=paired[metric] - paired["base"], ratio=paired[metric] / paired["base"]
    )


def full_process(dim: int, stages: int) -> fb.Gaussian:
    """Make the process of Figures 11 to 13: seed 0's full random covariance, with λ = 10."""
    drawn = instance(Case(dim=dim, stages=stages, scale=10, covariance="full"), "float64")
    return fb.Gaussian(drawn.mean, drawn.cov)
