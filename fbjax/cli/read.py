"""`fbjax read`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import fbjax as fb
from fbjax.cli.console import print_table
from fbjax.cli.options import Force, Plot, Reading, option_groups
from fbjax.cli.outputs import PICTURE, check_outputs, write_picture

_ROWS, _FIRST_STAGES, _VARIABLES = 5, 6, 4


@option_groups
def read(
    files: Annotated[list[Path], Argument(help="Tables of paths; several give several variables.")],
    reading: Reading,
    plot: Plot = None,
    force: Force = False,
) -> None:
    """Show how tables of paths are understood. The other commands take the same options."""
    check_outputs(files, {PICTURE: plot}, force)
    paths = reading.read(files)
    for variable in range(min(paths.values.shape[2], _VARIABLES)):
        _print_first_rows(paths, variable)
    if plot:
        from fbjax.plots.paths import plot_paths

        write_picture(plot, lambda: plot_paths(paths))


def _print_first_rows(paths: "fb.Paths", variable: int) -> None:
    values = paths.values[..., variable]
    stages = paths.stage_names or [str(t + 1) for t in range(values.shape[1])]
    weighted = paths.weights.min() < paths.weights.max()

    def shortened(cells: list[str]) -> list[str]:
        long = len(cells) > _FIRST_STAGES + 2
        return [*cells[:_FIRST_STAGES], "...", cells[-1]] if long else cells

    rows = [
        [
            paths.labels[row] if paths.labels else row + 1,
            *[f"{paths.weights[row]:.4g}"] * int(weighted),
            *shortened([f"{value:.10g}" for value in values[row]]),
        ]
        for row in range(min(len(paths), _ROWS))
    ]
    name = (paths.variable_names or ["value"])[variable]
    span, mean = f"{values.min():.10g} to {values.max():.10g}", paths.weights @ values.mean(1)
    print(f"\n{name}: from {span}, with the mean {mean:.7g}", end="")
    print_table(["path", *["weight"] * int(weighted), *shortened(list(stages))], rows)
