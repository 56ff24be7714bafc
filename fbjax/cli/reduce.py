"""`fbjax reduce`."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli import outputs
from fbjax.cli.console import print_branching, print_fidelity, print_table, progress_bar, start_jax
from fbjax.cli.options import (
    Building,
    Force,
    Order,
    Plot,
    Reading,
    Scale,
    Seed,
    option,
    option_groups,
    output,
    scale_of,
)
from fbjax.cli.outputs import write, write_picture, write_table
from fbjax.cli.quantile_inputs import holds_nodes, load_nodes


@dataclasses.dataclass
class Reducing:
    scenarios: int | None = option("How many scenarios to keep.", min=1)
    tolerance: float | None = option("Paths: instead, the distance to reach.", min=0)
    branching: str | None = option("Trees: instead, factors such as 2,2,2.")
    select: bool = option("Paths: keep real ones, with labels.", False, "--select")
    keep: str | None = option("Paths: the labels of those that must stay.")
    norm: Literal["stages", "euclidean", "max"] = option("Paths: their cost.", "stages")
    means: bool = option("Paths: keep each variable's mean.", False, "--means")
    costs: Annotated[
        Path | None, Option(help="Paths: a table of each one's cost, a column an earlier plan.")
    ] = None
    order: Order = 2
    scale: Scale = None
    seed: Seed = 0

    def of_paths(self, paths: "fb.Paths", count: int | None = None) -> "tuple[Any, fb.Distance]":
        """Reduce the paths. A `count` asks for a quicker reduction, to a size for the plot."""
        from fbjax.api.reduce import ReductionOptions, reduced
        from fbjax.reading.paths import read_costs
        from fbjax.reduction.costs import Cost

        keep = [label.strip() for label in self.keep.split(",")] if self.keep else []
        size = (self.scenarios, self.tolerance) if count is None else (max(count, len(keep)), None)
        cost, scale = Cost(self.norm, self.order), scale_of(self.scale)
        costs = None if self.costs is None else read_costs(self.costs, paths)
        wishes = ReductionOptions(self.select, keep, self.means, costs)
        few = reduced(paths, *size, wishes, cost, scale, self.seed, count is None)
        return few, few.distance

    def of_tree(self, tree: "fb.Tree", count: int | None = None) -> "tuple[Any, fb.Distance]":
        size: Any = {"scenarios": count or self.scenarios}
        size["branching"] = None if count else self.branching
        small = Building(**size, order=self.order, scale=self.scale, seed=self.seed).tree(tree)
        return small, fb.nested_distance(tree, small, order=self.order, scale=scale_of(self.scale))


@option_groups
def reduce(
    files: Annotated[list[Path], Argument(help="Tables of paths, or one tree file or node table.")],
    reducing: Reducing,
    reading: Reading,
    out: str | None = output("Write the result here: CSV, or for a tree also JSON."),
    plot: Plot = None,
    force: Force = False,
) -> None:
    """Reduce many paths to a few, or a large tree to a small one."""
    start_jax()
    from fbjax.processes.paths import paths_of_tree

    is_tree = len(files) == 1 and holds_nodes(files[0])
    _check_options(reducing, is_tree)
    as_json = is_tree and str(out).lower().endswith(".json")
    kind = outputs.TREE if as_json else outputs.PATHS
    inputs = [*files, *filter(None, [reducing.costs])]
    outputs.check_outputs(inputs, {kind: out, outputs.PICTURE: plot}, force)
    source = load_nodes(files[0], reading) if is_tree else reading.read(files)
    if isinstance(source, fb.Lattice):
        raise ValueError(
            "This is a lattice. Build a smaller one from its source, with fewer --nodes."
        )
    solve: Callable[..., Any] = reducing.of_tree if is_tree else reducing.of_paths
    with progress_bar(2) as bar:
        bar.step("Reducing")
        small, distance = solve(source)
        paths, few = (paths_of_tree(x) if isinstance(x, fb.Tree) else x for x in (source, small))
        summary = f"Reduced {len(paths):,} scenarios to {len(few):,}; {distance}."
        print("\n".join(few.notes) or summary)
        if is_tree:
            print_branching(small)
        if as_json:
            write(out, lambda file: fb.save_tree(small, file))
        else:
            write_table(out, lambda: fb.scenario_table(few))
        print_fidelity(fb.fidelity(paths, small), "matched", reducing.scale)
        if plot:
            bar.step("Trying other sizes")
            write_picture(plot, lambda: _plot_sizes(paths, few, distance, partial(solve, source)))


def _check_options(options: Reducing, is_tree: bool) -> None:
    for_paths = (options.select, options.keep, options.means, options.costs)
    if is_tree and (any(for_paths) or options.tolerance is not None or options.norm != "stages"):
        raise ValueError(
            "--select, --keep, --means, --costs, --tolerance and --norm are for paths, and this is "
            "a tree."
        )
    if not is_tree and options.branching:
        raise ValueError("--branching is for a tree. To build one from paths, use fbjax quantize.")
    if sum(x is not None for x in (options.scenarios, options.tolerance, options.branching)) != 1:
        raise ValueError(
            f"Give either --scenarios or {'--branching' if is_tree else '--tolerance'}."
        )


def _plot_sizes(
    paths: "fb.Paths", few: "fb.Paths", distance: "fb.Distance", solve: Callable[[int], Any]
) -> Any:
    """Print the distance for some other numbers of scenarios, and return the figure."""
    from fbjax.plots.paths import plot_reduction

    errors = {}
    sizes = {1, *(round(len(few) * factor) for factor in (1 / 8, 1 / 4, 1 / 2, 2))} - {0, len(few)}
    with warnings.catch_warnings(action="ignore"):  # they would be about trees that nobody gets
        for small, error in map(solve, sorted(size for size in sizes if size < len(paths))):
            count = len(small) if isinstance(small, fb.Paths) else small.topology.scenarios
            errors[count] = float(error)
    errors[len(few)] = float(distance)
    quantity = f"{distance.quantity} of order {distance.order}"
    rows = [[f"{count:,}", f"{errors[count]:.6g}"] for count in sorted(errors)]
    print_table(["scenarios", f"{quantity} ({distance.kind})"], rows)
    return plot_reduction(paths, few, errors, quantity)
