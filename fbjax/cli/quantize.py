"""`fbjax quantize`."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.console import Bar, print_table, progress_bar, start_jax, with_error
from fbjax.cli.options import Building, Force, Plot, Reading, option_groups, output
from fbjax.cli.outputs import NODE_TABLE, PICTURE, SCENARIO_TABLE, TREE, check_outputs

_MODELS = ("empirical", "gaussian", "lognormal")


@option_groups
def quantize(
    files: Annotated[list[Path], Argument(help="Tables of paths; several give several variables.")],
    building: Building,
    reading: Reading,
    out: Annotated[str | None, output("Write the tree here, as JSON.")] = None,
    plot: Plot = None,
    node_table: Annotated[str | None, output("Write a CSV with a row a node.")] = None,
    scenario_table: Annotated[str | None, output("Write a CSV with a row a scenario.")] = None,
    holdout: Annotated[
        float | None, Option(help="Compare the models on this share of unseen paths.")
    ] = None,
    force: Force = False,
) -> None:
    """Build a scenario tree from observed paths, and score it."""
    start_jax()
    from fbjax.plots.style import save_figure

    if out and Path(out).suffix.lower() in (".csv", ".xlsx", ".parquet"):
        raise ValueError("--out writes JSON. For CSV, use --node-table or --scenario-table.")
    outputs = {TREE: out, PICTURE: plot, NODE_TABLE: node_table, SCENARIO_TABLE: scenario_table}
    check_outputs(files, outputs, force)
    building.shape()
    paths = reading.read(files)
    source = building.fit(paths)
    split = None if holdout is None else _split(paths, holdout, building.seed)
    with progress_bar(2 + (len(_MODELS) if split else 0)) as bar:
        bar.step(f"Quantizing by {building.method}")
        tree = building.tree(source)
        print(
            f"Built {tree.topology.scenarios:,} scenarios by {building.method} from the "
            f"{building.model} model."
        )
        # The files come before the scores, so that an interruption does not lose the tree.
        for path, write in (
            (out, lambda path: fb.save_tree(tree, path)),
            (node_table, lambda path: fb.save_table(fb.node_table(tree), path)),
            (scenario_table, lambda path: fb.save_table(fb.scenario_table(tree), path)),
        ):
            if path:
                write(path)
                print(f"Wrote {path}")
        bar.step("Scoring")
        with ThreadPoolExecutor(1) as background:  # drawing fills the waits for the compiler
            drawn = plot and background.submit(lambda: save_figure(fb.plot_tree(tree, paths), plot))
            _print_scores(source, tree, building)
        if drawn:
            drawn.result()
            print(f"Wrote {plot}")
        if split:
            _compare_models(*split, building, bar)


def _print_scores(source: "fb.Process | fb.Paths", tree: "fb.Tree", building: Building) -> None:
    order, key = building.order, building.key()
    if isinstance(source, fb.Paths):
        print("On the paths that built it, which flatters the tree (see --holdout):")
        print(f"  {fb.path_distortion(source, tree, order=order)}")
        print(f"  {fb.tracking_error(source, tree, order=order)}")
        return
    print("Against the fitted process:")
    print(f"  {fb.path_distortion(source, tree, order=order, key=key)}")
    print(f"  {fb.nested_distance(source, tree, order=order, key=key)}")
    if building.model == "lognormal":
        print(f"  {fb.nested_distance(source, tree, key=key, log_space=True)}")


def _split(paths: "fb.Paths", share: float, seed: int) -> "tuple[fb.Paths, fb.Paths]":
    import numpy as np

    held = round(share * len(paths)) if 0 < share < 1 else 0
    if not 2 <= held <= len(paths) - 2:
        raise ValueError(
            "--holdout is a share, such as 0.25, that leaves 2 or more of the "
            f"{len(paths)} paths on each side."
        )
    shuffled = np.random.default_rng(seed).permutation(len(paths))
    return paths[shuffled[held:]], paths[shuffled[:held]]


def _compare_models(seen: "fb.Paths", unseen: "fb.Paths", building: Building, bar: Bar) -> None:
    rows = []
    for model in _MODELS:
        bar.step(f"Holding out, {model}")
        if model == "lognormal" and (seen.values <= 0).any():
            rows.append([model, "needs positive values", ""])
            continue
        log_space = building.log_space and model == "lognormal"
        candidate = dataclasses.replace(building, model=model, log_space=log_space)  # type: ignore[arg-type]
        tree = candidate.tree(candidate.fit(seen))
        scores = (
            score(unseen, tree, order=building.order)
            for score in (fb.tracking_error, fb.path_distortion)
        )
        rows.append([model, *map(with_error, scores)])
    print(
        f"Trees built on {len(seen):,} paths, scored on the other {len(unseen):,} (order "
        f"{building.order}, ± s.e.):"
    )
    print_table(["model", "tracking error", "path distortion"], rows)
    print("Tracking error follows each path down the tree without looking ahead; lower is better.")
