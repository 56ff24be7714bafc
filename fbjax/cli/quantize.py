"""`fbjax quantize`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.background import background
from fbjax.cli.console import print_branching, print_fidelity, progress_bar, start_jax
from fbjax.cli.holdout import MODELS, compare_models, split_paths
from fbjax.cli.options import Building, Force, Plot, Reading, option_groups, output, scale_of
from fbjax.cli.outputs import (
    NODE_TABLE,
    PICTURE,
    SCENARIO_TABLE,
    SCENRED,
    SECOND_PICTURE,
    TREE,
    check_outputs,
)


@option_groups
def quantize(
    files: Annotated[list[Path], Argument(help="Tables of paths; several give several variables.")],
    building: Building,
    reading: Reading,
    out: Annotated[str | None, output("Write the tree here, as JSON.")] = None,
    plot: Plot = None,
    node_table: Annotated[str | None, output("Write a CSV with a row a node.")] = None,
    scenario_table: Annotated[str | None, output("Write a CSV with a row a scenario.")] = None,
    scenred: Annotated[str | None, output("Write the tree in SCENRED2's layout.")] = None,
    holdout: Annotated[
        float | None, Option(help="Compare the models on this share of unseen paths.")
    ] = None,
    fidelity_plot: Annotated[str | None, output("Draw how much risk the tree keeps.")] = None,
    force: Force = False,
) -> None:
    """Build a scenario tree from observed paths, and score it."""
    start_jax()
    from fbjax.plots.style import save_figure
    from fbjax.processes.paths import with_values

    outputs = {TREE: out, PICTURE: plot, NODE_TABLE: node_table, SCENARIO_TABLE: scenario_table}
    check_outputs(files, outputs | {SECOND_PICTURE: fidelity_plot, SCENRED: scenred}, force)
    building.shape()
    scale_of(building.scale)
    if building.given and holdout:
        raise ValueError("--holdout scores whole paths. Run it without --given.")
    paths = reading.read(files)
    source = building.from_today(building.fit(paths))
    split = None if holdout is None else split_paths(paths, holdout, building.seed)
    with progress_bar(2 + (len(MODELS) if split else 0)) as bar:
        bar.step(f"Quantizing by {building.method}")
        tree = building.tree(source)
        print(
            f"Built {tree.topology.scenarios:,} scenarios by {building.method} from the "
            f"{building.model} model."
        )
        print_branching(tree)
        # The files come before the scores, so that an interruption does not lose the tree.
        for path, write in (
            (out, lambda path: fb.save_tree(tree, path)),
            (node_table, lambda path: fb.save_table(fb.node_table(tree), path)),
            (scenario_table, lambda path: fb.save_table(fb.scenario_table(tree), path)),
            (scenred, lambda path: fb.save_scenred(tree, path)),
        ):
            if path:
                write(path)
                print(f"Wrote {path}")
        bar.step("Scoring")
        shown = with_values(paths, paths.values[:, -tree.stages :])
        heading, (longest, *others) = _scores(source, tree, building)
        print(heading)
        with background() as jobs:
            scores = [jobs.start(score) for score in others]
            drawn = plot and jobs.start(lambda: save_figure(fb.plot_tree(tree, shown), plot))
            for score in (longest, *scores):
                print(f"  {score()}")
            report = fb.fidelity(source, tree)
            print_fidelity(report, building.method, building.scale)
            if drawn:
                drawn()
                print(f"Wrote {plot}")
        if fidelity_plot:
            save_figure(report.plot(), fidelity_plot)
            print(f"Wrote {fidelity_plot}")
        if split:
            compare_models(*split, building, bar)


def _scores(
    source: "fb.Process | fb.Paths", tree: "fb.Tree", building: Building
) -> tuple[str, list[Callable[[], "fb.Distance"]]]:
    """A heading, and the scores to compute. The first takes longest."""
    shared: dict[str, Any] = {"order": building.order, "scale": scale_of(building.scale)}
    if isinstance(source, fb.Paths):
        return "On the paths that built it, which flatters the tree (see --holdout):", [
            partial(fb.path_distortion, source, tree, **shared),
            partial(fb.tracking_error, source, tree, **shared),
        ]
    key = building.key()
    scores: list[Callable[[], fb.Distance]] = [
        partial(fb.nested_distance, source, tree, key=key, **shared),
        partial(fb.path_distortion, source, tree, key=key, **shared),
    ]
    if building.model == "lognormal":
        scores.append(partial(fb.nested_distance, source, tree, key=key, log_space=True))
    return "Against the fitted process:", scores
