"""`fbjax quantize`, and its comparison of the models on paths that none of them saw."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fbjax as fb
from fbjax.cli import outputs
from fbjax.cli.console import (
    Bar,
    print_branching,
    print_fidelity,
    print_table,
    progress_bar,
    start_jax,
    with_error,
)
from fbjax.cli.options import (
    PRECISION,
    Building,
    Force,
    Plot,
    Reading,
    option_groups,
    output,
    scale_of,
)
from fbjax.cli.outputs import write, write_picture, write_table
from fbjax.cli.quantile_inputs import QuantileInput

_MEANINGS = {
    "nested distance": "how far the tree is from the process, for a planner who cannot look ahead",
    "path distortion": "how far a path is from its nearest scenario, chosen in hindsight",
    "tracking error": "how far a path is from the nodes that it passes, stage by stage",
    "nested distance in log space": "the first score for the logarithms, as the paper gives it",
}
MODELS = ("empirical", "gaussian", "lognormal", "copula")
_REPEATED_WARNINGS = "The matched tree misses|The fitted|The paths|The process is constant|Siblings"


@option_groups
def quantize(
    files: Annotated[list[Path], Argument(help="Tables of paths; several give several variables.")],
    building: Building,
    reading: Reading,
    quantiles: QuantileInput,
    out: str | None = output("Write the tree here, as JSON."),
    plot: Plot = None,
    node_table: str | None = output("Write a CSV with a row a node."),
    scenario_table: str | None = output("Write a CSV with a row a scenario."),
    scenred: str | None = output("Write the tree in SCENRED2's layout."),
    holdout: float | None = Option(None, help="Compare the models on this share of unseen paths."),
    fidelity_plot: str | None = output("Draw how much risk the tree keeps."),
    precision: float = Option(
        PRECISION, help="The scores' standard error, as a share of their value."
    ),
    force: Force = False,
) -> None:
    """Build a scenario tree from observed paths, and score it."""
    start_jax()
    from fbjax.distances.process_to_tree import check_sampling
    from fbjax.processes.paths import with_values

    files_out = {outputs.TREE: out, outputs.SCENRED: scenred}
    tables = {outputs.NODE_TABLE: node_table, outputs.SCENARIO_TABLE: scenario_table}
    pictures = {outputs.PICTURE: plot, outputs.SECOND_PICTURE: fidelity_plot}
    outputs.check_outputs(files, files_out | tables | pictures, force)
    building.shape()
    check_sampling(None, precision)
    scale_of(building.scale)
    if holdout and (building.given or quantiles.correlation is not None):
        raise ValueError("--holdout scores whole observed paths. Omit --given and --correlation.")
    source, paths = quantiles.source(files, reading, building)
    split = None if holdout is None or paths is None else split_paths(paths, holdout, building.seed)
    with progress_bar(2 + (len(MODELS) if split else 0)) as bar:
        bar.step(f"Quantizing by {building.method}")
        tree = building.tree(source)
        size = f"{tree.topology.scenarios:,} scenarios"
        print(f"Built {size} by {building.method} from the {building.model} model.")
        print_branching(tree)
        # The files come before the scores, so that an interruption does not lose the tree.
        write(out, lambda file: fb.save_tree(tree, file))
        write_table(node_table, lambda: fb.node_table(tree))
        write_table(scenario_table, lambda: fb.scenario_table(tree))
        write(scenred, lambda file: fb.save_scenred(tree, file))
        bar.step("Scoring")
        shown = paths and with_values(paths, paths.values[:, -tree.stages :])
        write_picture(plot, lambda: fb.plot_tree(tree, shown))
        _print_scores(source, tree, building, precision)
        report = fb.fidelity(source, tree)
        print_fidelity(report, building.method, building.scale)
        write_picture(fidelity_plot, report.plot)
        if split:
            compare_models(*split, building, bar)


def _print_scores(
    source: "fb.Process | fb.Paths", tree: "fb.Tree", building: Building, precision: float
) -> None:
    options: dict[str, Any] = {"order": building.order, "scale": scale_of(building.scale)}
    if isinstance(source, fb.Paths):
        print("On the paths that built it, which flatters the tree (see --holdout):")
        _print_score(fb.path_distortion(source, tree, **options))
        _print_score(fb.tracking_error(source, tree, **options))
        return
    sampling: dict[str, Any] = {"key": building.seed, "precision": precision}
    print("Against the fitted process:")
    _print_score(fb.nested_distance(source, tree, **options, **sampling))
    _print_score(fb.path_distortion(source, tree, **options, **sampling))
    if isinstance(source, fb.LogNormal):
        _print_score(fb.nested_distance(source, tree, log_space=True, **sampling))


def _print_score(score: "fb.Distance") -> None:
    print(f"  {score}\n    This is {_MEANINGS[score.quantity]}.")


def split_paths(paths: "fb.Paths", share: float, seed: int) -> "tuple[fb.Paths, fb.Paths]":
    import numpy as np

    held = round(share * len(paths)) if 0 < share < 1 else 0
    if not 2 <= held <= len(paths) - 2:
        raise ValueError(
            "--holdout is a share, such as 0.25, that leaves 2 or more of the "
            f"{len(paths)} paths on each side."
        )
    shuffled = np.random.default_rng(seed).permutation(len(paths))
    return paths[shuffled[held:]], paths[shuffled[:held]]


def compare_models(seen: "fb.Paths", unseen: "fb.Paths", building: Building, bar: Bar) -> None:
    from fbjax.api.units import units_for
    from fbjax.distances.observed import energy_score

    units = units_for(scale_of(building.scale), seen.values.shape[1:], seen)
    measured, rows = units.of_paths(unseen), []
    for model in MODELS:
        bar.step(f"Holding out, {model}")
        if model == "lognormal" and (seen.values <= 0).any():
            rows.append([model, "needs positive values", "", ""])
            continue
        log_space = building.log_space and model == "lognormal"
        candidate = dataclasses.replace(building, model=model, log_space=log_space)  # type: ignore[arg-type]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _REPEATED_WARNINGS)
            tree = units.of_tree(candidate.tree(candidate.fit(seen)))
        scores = [
            fb.tracking_error(measured, tree, order=building.order),
            fb.path_distortion(measured, tree, order=building.order),
            energy_score(measured, tree),
        ]
        rows.append([model, *map(with_error, scores)])
    scale = f", scale {units.name}" if units.name else ""
    print(
        f"Trees built on {len(seen):,} paths, scored on the other {len(unseen):,} (order "
        f"{building.order}{scale}, ± s.e.):"
    )
    print_table(["model", "tracking error", "path distortion", "energy score"], rows)
    print("Lower is better. Tracking error follows each path down the tree without looking ahead.")
    print("The energy score also rewards the right spread.")
