"""`fbjax forecast`."""

import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli import outputs
from fbjax.cli.console import (
    print_branching,
    print_fidelity,
    print_table,
    progress_bar,
    show_warning,
    start_jax,
)
from fbjax.cli.options import (
    ColumnOptions,
    Force,
    Method,
    Plot,
    Seed,
    Size,
    option_groups,
    output,
    scale_of,
)
from fbjax.cli.outputs import write, write_picture, write_table
from fbjax.cli.quantile_inputs import QuantileInput

_SCENARIOS = 100
_SHOWN_STAGES = 6


@option_groups
def forecast(
    files: Annotated[list[Path], Argument(help="A series, or a table of a forecast's quantiles.")],
    size: Size,
    quantiles: QuantileInput,
    reading: ColumnOptions,
    stages: int | None = Option(None, help="How many rows to look ahead."),
    season: str | None = Option(
        None, help="A number of rows, or day, week, month or year. Default: by the stamps."
    ),
    model: Literal[
        "auto", "gaussian", "lognormal", "copula", "returns", "changes", "level"
    ] = Option("auto", help="auto takes the one that best forecasts the later part of the series."),
    period: str | None = Option(
        None, help="If times run across the rows: day, week, month or year, for one row."
    ),
    lattice: int | None = Option(
        None, help="Instead of a tree, build a lattice of this many nodes a stage."
    ),
    method: Method = "matched",
    scale: str = Option("std", help="'std', or what to divide the variables by."),
    seed: Seed = 0,
    out: str | None = output("Write the tree or the lattice here, as JSON."),
    plot: Plot = None,
    node_table: str | None = output("Write a CSV with a row a node."),
    force: Force = False,
) -> None:
    """Build a tree of what comes next, from the end of a series. By default, 100 scenarios."""
    start_jax()
    as_tree = lattice is None
    named = {outputs.TREE: out, outputs.NODE_TABLE: node_table}
    named = named if as_tree else {outputs.LATTICE: out, outputs.LATTICE_NODES: node_table}
    outputs.check_outputs(files, named | {outputs.PICTURE: plot}, force)
    if not as_tree and (size != Size() or method != "matched"):
        raise ValueError("A tree's size and --method do not apply to --lattice. Leave them out.")
    shape = fb.Budget(_SCENARIOS) if size == Size() else size.shape()
    settings: dict[str, Any] = {"key": seed, "scale": scale_of(scale)}
    with progress_bar(3) as bar:
        bar.step("Fitting")
        process: fb.Process | None = quantiles.process(files, reading)
        past = None
        if process is None:
            options = reading.options() | {"period": period}
            process, past = _fitted(files, options, stages, season, model)
        elif stages not in (None, process.stages):
            raise ValueError(
                f"The table has {process.stages} stages. Leave out --stages, or cut it with --skip."
            )
        _print_quantiles(process)
        bar.step(f"Building by {method}")
        if lattice is None:
            built: Any = fb.quantize(process, shape, method, **settings)
            print(f"Built {built.topology.scenarios:,} scenarios by {method}.")
            print_branching(built)
        else:
            built = fb.lattice(process, lattice, **settings)
            print(f"Built {sum(built.counts):,} nodes over {built.stages} stages.")
        write(out, lambda file: (fb.save_tree if as_tree else fb.save_lattice)(built, file))
        write_table(node_table, lambda: fb.node_table(built))
        write_picture(plot, lambda: _figure(built, past))
        bar.step("Scoring")
        print_fidelity(fb.fidelity(process, built), method, scale)
    if not (out or node_table or plot):
        print("To keep the result, add --out tree.json, --node-table nodes.csv or --plot tree.png.")


def _fitted(
    files: list[Path], options: dict, stages: int | None, season: str | None, model: str
) -> "tuple[fb.Process, tuple[Any, list[str] | None]]":
    """Return the forecast's process, and the last rows of the series with their names."""
    from fbjax.forecasting.forecast import forecast_of
    from fbjax.forecasting.source import read_series
    from fbjax.reading.times.timeline import stamp_names

    if stages is None:
        raise ValueError("Say how many rows to look ahead, such as --stages 24.")
    series, timeline = read_series(files, options)
    rows = int(season) if season and season.isdecimal() else season
    with warnings.catch_warnings(record=True) as caught:
        process = forecast_of(series, timeline, stages, rows, model)
    # The notes repeat the warnings, which are printed last.
    warned = [str(warning.message) for warning in caught]
    print("\n".join(note for note in process.notes if not any(note in text for text in warned)))
    for text in warned:
        show_warning(text)
    recent = slice(-max(2 * stages, 12) - 1, None)
    times = stamp_names(series.dates[recent], timeline.step) if timeline else None  # type: ignore[index]
    return process, (series.values[recent], times)


def _figure(built: "fb.Tree | fb.Lattice", past: tuple | None) -> Any:
    from fbjax.plots.tree import plot_forecast

    if past:
        return plot_forecast(built, *past)
    return fb.plot_tree(built) if isinstance(built, fb.Tree) else fb.plot_lattice(built)


def _print_quantiles(process: "fb.Process") -> None:
    import numpy as np

    from fbjax.processes.base import dynamics_of
    from fbjax.processes.sampling.simulation import Law

    shown = np.unique(np.linspace(0, process.stages - 1, _SHOWN_STAGES).round().astype(int))
    paths = np.asarray(Law(dynamics_of(process)).samples[1])[:, shown, :4]
    quantiles = np.quantile(paths, [0.5, 0.05, 0.95], axis=0).transpose(1, 2, 0)
    rows = [
        [
            process.stage_names[t] if process.stage_names else t + 1,
            *("{:.4g} ({:.4g} to {:.4g})".format(*own) for own in stage),
        ]
        for t, stage in zip(shown, quantiles, strict=True)
    ]
    names = process.variable_names or [f"variable {d + 1}" for d in range(process.dim)]
    print_table(["median (5% to 95%)", *names[:4]], rows)
