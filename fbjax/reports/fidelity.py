"""`fidelity`: how much of a source's risk a tree keeps."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from fbjax.basics.arguments import check_kind
from fbjax.basics.checks import check_variable_order, is_concrete
from fbjax.distances import foresight, risk
from fbjax.kernels import tracing
from fbjax.lattices.lattice import Lattice, checked_lattice
from fbjax.processes.base import Process, dynamics_of
from fbjax.processes.moments import Moments
from fbjax.processes.paths import Paths, shape_of
from fbjax.trees.tree import Tree, checked_tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MUCH_LOST = 0.8  # of the variance
_MUCH_FORESEEN = 0.25
_MOST_LINES = 12
_TITLES = ("variance kept", "mean off by", "correlations off by", "total's 5% tails", "foreseen")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fidelity:
    """What a tree or a lattice keeps of its source. Printed, it gives a line a variable."""

    _kept: risk.Measures
    _stages: list[str]
    _variables: list[str]
    _foreseen: np.ndarray
    _matched: str | None = 'method="matched"'  # how to ask for that method, if there is one

    def to_frame(self) -> "DataFrame":
        """A row for each stage and variable. The stage "total" is the sum over the horizon.

        - `mean`, `deviation`: the source's.
        - `mean_error`: the tree's mean less the source's.
        - `variance_kept`: the tree's variance over the source's.
        - `stage_correlation_error`: the largest with any variable of the 24 stages before.
        - `variable_correlation_error`: the largest with another variable of this stage.
        - `lower_tail`, `upper_tail`: the tree's probability of the source's outer 5%.
        - `foreseen`: the share of the stage's new variance that the tree reveals at earlier stages.
          It is NaN for reduced paths.
        """
        import pandas as pd

        names = [[*self._stages, "total"], self._variables]
        index = pd.MultiIndex.from_product(names, names=["stage", "variable"])
        columns = {name: field.ravel() for name, field in self._kept._asdict().items()}
        return pd.DataFrame(columns | {"foreseen": self._foreseen.ravel()}, index)

    def plot(self) -> "Figure":
        """A matplotlib figure with a panel a measure, and a line a variable."""
        from fbjax.plots.fidelity import plot_fidelity

        return plot_fidelity(self._kept, self._stages, self._variables)

    def __repr__(self) -> str:
        return "\n".join([*summary(self), *remedies(self, self._matched, 'scale="std"')])


def fidelity(source: Process | Paths | Tree | Lattice, tree: Tree | Lattice | Paths) -> Fidelity:
    """Compare means, variances, correlations and tails, by stage and variable.

    A process's moments are exact for Gaussians, lognormals and mixtures. Its tails, its totals
    and other processes' moments come from up to 32,768 quasi-random paths.

    >>> import fbjax as fb
    >>> walk = fb.random_walk(2)
    >>> table = fidelity(walk, fb.quantize(walk, [2, 1])).to_frame()
    >>> table["variance_kept"].round(3).tolist()[:2]
    [0.637, 0.318]
    """
    laws = Process | Paths | Tree | Lattice
    check_kind("source", source, laws, "a process, Paths, tree or lattice")
    check_kind("The tree", tree, Tree | Lattice | Paths, "a Tree, a Lattice or reduced Paths")
    if tracing() or not is_concrete(source, tree):
        raise ValueError("fidelity reports on concrete values. Call it outside jit, vmap and grad.")
    check_variable_order(source, tree)
    length, dim = shape_of(tree)
    theirs, ours = _profile(source), _profile(tree)
    if (shape := theirs.moments.mean.shape) != ours.moments.mean.shape:
        raise ValueError(
            f"The source has {shape[0]} stages of {shape[1]} variables, but the tree has "
            f"{length} of {dim}. Give the source that it was built from."
        )
    stages = tree.stage_names or source.stage_names or range(1, length + 1)
    numbered = [f"variable {d + 1}" for d in range(dim)] if dim > 1 else ["value"]
    variables = tree.variable_names or source.variable_names or numbered
    foreseen = _foreseen(source, theirs.moments, tree, ours.moments)
    measures = risk.compare_profiles(theirs, ours)
    matched = None if isinstance(tree, Paths) else 'method="matched"'  # `reduce_paths` has none
    return Fidelity(measures, list(map(str, stages)), list(variables), foreseen, matched)


def _profile(law: Process | Paths | Tree | Lattice) -> risk.Profile:
    if isinstance(law, Process):
        return risk.profile_of_process(dynamics_of(law))
    if isinstance(law, Lattice):
        return risk.profile_of_lattice(checked_lattice(law))
    if isinstance(law, Paths):
        return risk.profile_of_paths(law.values, law.weights)
    values, probs = map(np.asarray, checked_tree(law).scenarios())
    return risk.profile_of_paths(values, probs)


def _foreseen(
    source: object, theirs: Moments, tree: Tree | Lattice | Paths, ours: Moments
) -> np.ndarray:
    draws = len(source) if isinstance(source, Paths) else np.inf
    errors = foresight.forecast_errors(theirs, ours, draws)

    def innovations(law: object, otherwise: np.ndarray) -> np.ndarray:
        if isinstance(law, Tree):
            return foresight.tree_innovations(checked_tree(law))
        return foresight.lattice_innovations(law) if isinstance(law, Lattice) else otherwise

    both = innovations(source, errors[0]), innovations(tree, np.nan * errors[0])
    return foresight.foreseen(errors, *both, np.asarray(theirs.variance))


def _average_variance_kept(kept: risk.Measures) -> np.ndarray:
    """Average each variable's kept variance over the stages at which it varies."""
    varies = kept.deviation[:-1] > 0
    shares = np.where(varies, kept.variance_kept[:-1], 0).sum(0)
    return np.where(varies.any(0), shares / np.maximum(varies.sum(0), 1), 1)


def summary(report: Fidelity) -> list[str]:
    kept, variance = report._kept, _average_variance_kept(report._kept)
    deviation = np.where(kept.deviation > 0, kept.deviation, np.inf)
    mean = abs(kept.mean_error / deviation)[:-1].max(0)
    correlation = np.abs([kept.stage_correlation_error, kept.variable_correlation_error]).max(0)
    rows = [["", *_TITLES]]
    shown = np.sort(np.argsort(variance, kind="stable")[:_MOST_LINES])
    rows += [
        [
            report._variables[d],
            f"{variance[d]:.0%}",
            f"{mean[d]:.3f} deviations",
            f"{correlation[:-1, d].max():.2f}",
            f"{kept.lower_tail[-1, d]:.1%} low, {kept.upper_tail[-1, d]:.1%} high",
            f"{report._foreseen[-1, d]:.0%}",
        ]
        for d in shown
    ]
    rows = [row[:-1] for row in rows] if np.isnan(report._foreseen).all() else rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    which = f", for the worst {len(shown)} variables" * (len(shown) < len(variance))
    title = f"Fidelity (variance averaged over the stages, errors at their largest{which}):"
    return [title, *lines]


def remedies(report: Fidelity, matched: str | None, scale: str | None) -> list[str]:
    """Give advice where much is lost. The arguments spell the options that are not yet in use."""
    kept, variance = report._kept, _average_variance_kept(report._kept)
    tail = min(kept.lower_tail[-1].min(), kept.upper_tail[-1].min())
    lines = []
    if variance.min() < _MUCH_LOST or tail < risk.TAIL / 5:
        lost = "variance" if variance.min() < _MUCH_LOST else "tails"
        option = matched if matched and variance.min() < 0.99 else "more nodes or scenarios"
        lines.append(f"Much of the {lost} is lost, so a plan will hedge too little. Use {option}.")
    if (foreseen := report._foreseen[-1].max()) > _MUCH_FORESEEN:
        lines.append(
            f"The tree reveals {foreseen:.0%} of the variance before its time, so a plan on it "
            "promises too little cost. Carry out only its first decision and plan afresh, as "
            "`Program.backtest` does, or use a lattice."
        )
    sizes = np.sqrt((kept.deviation[:-1] ** 2).mean(0))
    worst, largest = variance.argmin(), sizes.argmax()
    if scale and sizes[largest] > 3 * sizes[worst] and variance[worst] < variance[largest] / 2:
        names = report._variables
        lines.append(
            f"The nodes go to {names[largest]}, whose units are larger than those of "
            f"{names[worst]}. To weigh the variables alike, use {scale}."
        )
    return lines
