"""`fbjax forecast`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli import outputs
from fbjax.cli.console import print_branching, print_fidelity, print_table, progress_bar, start_jax
from fbjax.cli.options import (
    Columns,
    Force,
    Method,
    Plot,
    Seed,
    Size,
    option_groups,
    output,
    scale_of,
    text_option,
)
from fbjax.cli.outputs import write
from fbjax.cli.quantile_inputs import QuantileInput

_SCENARIOS = 100
_SHOWN_STAGES = 6


@option_groups
def forecast(
    files: Annotated[list[Path], Argument(help="A series, or a table of a forecast's quantiles.")],
    size: Size,
    quantiles: QuantileInput,
    reading: Columns,
    stages: Annotated[int | None, text_option("How many rows to look ahead.")] = None,
    season: Annotated[
        str | None,
        text_option("A number of rows, or day, week, month or year. Default: by the stamps."),
    ] = None,
    model: Annotated[
        Literal["auto", "gaussian", "lognormal", "copula", "returns", "changes", "level"],
        Option(help="auto takes the one that best forecasts the later part of the series."),
    ] = "auto",
    period: Annotated[
        str | None,
        text_option("If times run across the rows: day, week, month or year, for one row."),
    ] = None,
    lattice: Annotated[
        int | None, text_option("Instead of a tree, build a lattice of this many nodes a stage.")
    ] = None,
    method: Method = "matched",
    scale: Annotated[str, Option(help="'std', or what to divide the variables by.")] = "std",
    seed: Seed = 0,
    out: Annotated[str | None, output("Write the tree or the lattice here, as JSON.")] = None,
    plot: Plot = None,
    node_table: Annotated[str | None, output("Write a CSV with a row a node.")] = None,
    force: Force = False,
) -> None:
    """Build a tree of what comes next, from the end of a series. By default, 100 scenarios."""
    start_jax()
    from fbjax.plots.forecast import plot_forecast
    from fbjax.plots.style import save_figure

    as_tree = lattice is None
    kinds = (
        (outputs.TREE, outputs.NODE_TABLE) if as_tree else (outputs.LATTICE, outputs.LATTICE_NODES)
    )
    outputs.check_outputs(
        files, {kinds[0]: out, kinds[1]: node_table, outputs.PICTURE: plot}, force
    )
    if not as_tree and (size != Size() or method != "matched"):
        raise ValueError("A tree's size and --method do not apply to --lattice. Leave them out.")
    shape = fb.Budget(_SCENARIOS) if size == Size() else size.shape()
    settings: dict[str, Any] = {"key": seed, "scale": scale_of(scale)}
    with progress_bar(3) as bar:
        bar.step("Fitting")
        process: fb.Process | None = quantiles.process(files, reading)
        past = None
        if process is None:
            process, past = _fitted(
                files, reading.options() | {"period": period}, stages, season, model
            )
        elif stages not in (None, process.stages):
            raise ValueError(
                f"The table has {process.stages} stages. Leave out --stages, or cut it with --skip."
            )
        _print_outlook(process)
        bar.step(f"Building by {method}")
        if lattice is None:
            built: Any = fb.quantize(process, shape, method, **settings)
            print(f"Built {built.topology.scenarios:,} scenarios by {method}.")
            print_branching(built)
        else:
            built = fb.lattice(process, lattice, **settings)
            print(f"Built {sum(built.counts):,} nodes over {built.stages} stages.")
        write(out, fb.save_tree if as_tree else fb.save_lattice, lambda: built)
        write(node_table, fb.save_table, lambda: fb.node_table(built))
        alone: Any = fb.plot_tree if as_tree else fb.plot_lattice
        write(plot, save_figure, lambda: plot_forecast(built, *past) if past else alone(built))
        bar.step("Scoring")
        print_fidelity(fb.fidelity(process, built), method, scale)
    if not (out or node_table or plot):
        print("To keep the result, add --out tree.json, --node-table nodes.csv or --plot tree.png.")


def _fitted(
    files: list[Path], options: dict, stages: int | None, season: str | None, model: str
) -> "tuple[fb.Process, tuple[Any, list[str] | None]]":
    """With the last rows of the series, and their names."""
    from fbjax.forecasting.forecast import forecast_of
    from fbjax.forecasting.source import read_series
    from fbjax.reading.times.timeline import stamp_names

    if stages is None:
        raise ValueError("Say how many rows to look ahead, such as --stages 24.")
    series, timeline = read_series(files, options)
    rows = int(season) if season and season.isdecimal() else season
    process = forecast_of(series, timeline, stages, rows, model)
    print("\n".join(process.notes))
    recent = slice(-max(2 * stages, 12) - 1, None)
    times = stamp_names(series.dates[recent], timeline.step) if timeline else None  # type: ignore[index]
    return process, (series.values[recent], times)


def _print_outlook(process: "fb.Process") -> None:
    import numpy as np

    from fbjax.processes.base import dynamics_of
    from fbjax.processes.sampling.simulation import Law

    ends = np.quantile(np.asarray(Law(dynamics_of(process)).samples[1]), [0.5, 0.05, 0.95], axis=0)
    shown = np.unique(np.linspace(0, process.stages - 1, _SHOWN_STAGES).round().astype(int))
    rows = [
        [
            process.stage_names[t] if process.stage_names else t + 1,
            *("{:.4g} ({:.4g} to {:.4g})".format(*own) for own in ends[:, t].T[:4]),
        ]
        for t in shown
    ]
    names = process.variable_names or [f"variable {d + 1}" for d in range(process.dim)]
    print_table(["median (5% to 95%)", *names[:4]], rows)
