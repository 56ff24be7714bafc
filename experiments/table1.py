"""The paper's Table 1: random Gaussian cases, on which Algorithm 1 meets its own forward pass.

The paper does not say how D enters, so a shape's cases alternate between C ⊗ I and a full random
covariance. Nor does it say how its baseline was computed, so each case has two. One is converged.
The other takes the paper's stochastic steps, and Algorithm 1 then starts from that very tree and
gets as many samples. Each sample count has its own quarter of the 48 shapes.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

import fbjax as fb
from experiments.common import Run
from fbjax.kernels.compiling import to_host
from fbjax.quantizers.algorithm1.approximation import StochasticApproximation
from fbjax.sweeps.programs import instance, release_compiled_code
from fbjax.sweeps.spec import Case

HEIGHTS, FACTORS, CASES_A_SHAPE = (2, 3, 4), (2, 3, 4, 5), 21
SAMPLE_COUNTS = (100, 640, 3200, 20_480)
CONVERGED = "converged"
_MEASURES = {
    "lipschitz_bound": fb.bounds.lipschitz,
    "path_distortion": functools.partial(fb.path_distortion, samples=2**13),
    "nested_distance": fb.nested_distance,
}
_RESAMPLES = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Given:
    """A forward pass that has been made already."""

    tree: fb.Tree

    def _from_process(self, *_: object) -> fb.Tree:
        return to_host(self.tree)

    _from_paths = _from_process


@dataclasses.dataclass(frozen=True, eq=False)
class _GivenStagewise(_Given, fb.Stagewise):
    """Algorithm 1 takes a shortcut where it knows that a Gaussian's tree is stage-wise."""


def _compared(case: Case) -> Iterator[dict]:
    drawn = instance(case, "float32")
    # The mean moves the process and its trees alike, and changes no measure.
    process, key = fb.Gaussian(0 * drawn.mean, drawn.cov), drawn.key
    build = functools.partial(fb.quantize, process, [case.branching] * case.stages, key=key)
    converged, sampled = build("stagewise"), build(StochasticApproximation(case.samples))
    pairs = {
        CONVERGED: (converged, build(fb.ForwardBackward(start=_GivenStagewise(converged)))),
        f"{case.samples:,} samples": (
            sampled,
            build(fb.ForwardBackward(start=_Given(sampled), samples=case.samples)),
        ),
    }
    for (baseline, trees), (name, measure) in itertools.product(pairs.items(), _MEASURES.items()):
        if baseline == CONVERGED or name == "lipschitz_bound" or case.samples == SAMPLE_COUNTS[-1]:
            before, after = (float(measure(process, tree, key=key)) for tree in trees)
            yield {"baseline": baseline, "measure": name, "ratio": after / before}


def _shapes() -> Iterator[Case]:
    """Each sample count meets each factor, with the next of the shuffled dimensions 1 to 10.

    Each such choice is run at every height, as the heights share their kernels.
    """
    dimensions = itertools.cycle(np.random.default_rng(0).permutation(range(1, 11)).tolist())
    for samples, branching in itertools.product(SAMPLE_COUNTS, FACTORS):
        dim = next(dimensions)
        yield from (Case(dim, stages, branching, samples=samples) for stages in HEIGHTS)


def results(run: Run) -> pd.DataFrame:
    """A row for each case, baseline and measure. Each shape is kept in a file, and so resumes."""
    smallest = Case(1, 2, 2, samples=SAMPLE_COUNTS[-1])
    folder = run.out / f"table1-{fb.__version__}{'-quick' * run.quick}"
    folder.mkdir(exist_ok=True)
    tables = []
    for number, shape in enumerate(run.pick(_shapes(), [smallest] * 2)):
        name = f"{number}-D{shape.dim}-T{shape.stages}-b{shape.branching}-{shape.samples}.csv"
        if not (file := folder / name).exists():
            release_compiled_code()
            cases = [
                shape._replace(
                    covariance=("table1", "full")[seed % 2],
                    scale=(10.0, 20.0, 30.0)[seed % 3],
                    seed=seed,
                    draw=number,
                )
                for seed in range(run.pick(CASES_A_SHAPE, 2))
            ]
            rows = [case._asdict() | row for case in cases for row in _compared(case)]
            fb.save_table(pd.DataFrame(rows), file)
        tables.append(pd.read_csv(file))
    return pd.concat(tables, ignore_index=True).rename(columns={"draw": "shape"})


def rates(table: pd.DataFrame, *by: str) -> pd.DataFrame:
    """How often Algorithm 1 is lower, with a 95% interval from resampling the shapes."""

    def rate(part: pd.DataFrame) -> pd.Series:
        won = (part["ratio"] < 1).groupby(part["shape"]).agg(["sum", "count"]).to_numpy()
        resampled = np.random.default_rng(0).integers(len(won), size=(_RESAMPLES, len(won)))
        totals = won[resampled].sum(1)
        low, high = np.quantile(totals[:, 0] / totals[:, 1], [0.025, 0.975])
        share = {"mean": won[:, 0].sum() / len(part), "low": low, "high": high}
        sizes = {"count": len(part), "shapes": len(won)}
        return pd.Series(share | sizes | {"median_ratio": part["ratio"].median()})

    return table.groupby(list(by), sort=False)[["ratio", "shape"]].apply(rate).reset_index()
