"""`fbjax distance`."""

import functools
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.console import print_table, progress_bar, start_jax
from fbjax.cli.options import DialectOptions, Order, Scale, option_groups, scale_of
from fbjax.cli.quantile_inputs import load_nodes

TreeFile = Annotated[Path, Argument(help="A tree or lattice file (JSON), or a node table.")]


@option_groups
def distance(
    a: TreeFile,
    b: TreeFile,
    dialect: DialectOptions,
    order: Order = 2,
    solver: Literal["exact", "sinkhorn", "scipy"] = Option("exact", help="The transport solver."),
    bounds: bool = Option(False, "--bounds", help="Also print the paper's bounds."),
    scale: Scale = None,
) -> None:
    """Measure the nested distance between two trees or lattices."""
    start_jax()
    from fbjax.api.units import units_for

    trees = [load_nodes(path, dialect) for path in (a, b)]
    if bounds and any(isinstance(side, fb.Lattice) for side in trees):
        raise ValueError("The paper's bounds are between trees. For a lattice, omit --bounds.")
    wanted: dict[str, Any] = {}
    if bounds:
        wanted = {
            "Wasserstein distance": fb.bounds.wasserstein,
            "clairvoyant chain (8)": fb.bounds.clairvoyant_chain,
            "bound (9)": functools.partial(fb.bounds.split, stage=trees[0].stages - 1),
            "bounds (10) and (11)": fb.bounds.two_stage,
            "bound (6)": fb.bounds.stagewise,
        }
    rows = []
    with progress_bar(1 + len(wanted)) as bar:
        bar.step("Solving")
        print(fb.nested_distance(*trees, order=order, solver=solver, scale=scale_of(scale)))
        units = units_for(scale_of(scale), (trees[0].stages, trees[0].dim), *trees)
        for name, compute in wanted.items():
            bar.step(f"Computing the {name}")
            try:
                bound = compute(*map(units.of_tree, trees), order=order)
            except ValueError as error:  # one bound's size limit need not cost the others
                print(f"No {name}: {error}")
                continue
            terms = " ".join(f"{term:.6g}" for term in bound.terms.tolist())
            rows.append([bound.name, bound.kind, f"{float(bound):.7g}", terms])
    if rows:
        print_table(["bound", "kind", "value", "terms"], rows)
