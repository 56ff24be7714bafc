"""`fbjax lattice`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import fbjax as fb
from fbjax.cli import outputs
from fbjax.cli.console import print_fidelity, progress_bar, start_jax
from fbjax.cli.options import Force, Modelling, Plot, Reading, option_groups, output, scale_of
from fbjax.cli.outputs import write, write_picture, write_table
from fbjax.cli.quantile_inputs import QuantileInput


@option_groups
def lattice(
    files: Annotated[list[Path], Argument(help="Tables of paths; several give several variables.")],
    nodes: Annotated[str, Option(help="Nodes a stage: one number, or one for each, as 5,10,10.")],
    modelling: Modelling,
    reading: Reading,
    quantiles: QuantileInput,
    method: Literal["matched", "cells"] = Option(
        "matched", help="matched keeps variance and persistence."
    ),
    cycle: int | None = Option(None, help="Repeat this many stages for ever, such as 12 months."),
    out: str | None = output("Write the lattice here, as JSON."),
    plot: Plot = None,
    node_table: str | None = output("Write a CSV with a row a node."),
    transition_table: str | None = output("Write a CSV with a row a move."),
    msp: str | None = output("Write MSPFormat's NAME.lattice.json, for SDDP.jl."),
    force: Force = False,
) -> None:
    """Build a Markov lattice, for horizons too long for a tree."""
    start_jax()
    from fbjax.processes.paths import shape_of, with_values

    named = {
        outputs.LATTICE: out,
        outputs.LATTICE_NODES: node_table,
        outputs.TRANSITIONS: transition_table,
        outputs.MSP_LATTICE: msp,
        outputs.PICTURE: plot,
    }
    outputs.check_outputs(files, named, force)
    if cycle and msp:
        raise ValueError("MSPFormat has no cycles. Leave out --msp or --cycle.")
    if not all(count.strip().lstrip("-").isdecimal() for count in nodes.split(",")):
        raise ValueError(f"--nodes takes whole numbers, such as 50 or 5,10,10, not {nodes!r}.")
    counts, scale = [int(count) for count in nodes.split(",")], scale_of(modelling.scale)
    source, paths = quantiles.source(files, reading, modelling, cycle)
    with progress_bar(2) as bar:
        bar.step(f"Building by {method}")
        root, key = modelling.today(shape_of(source)[1]), modelling.seed
        wanted = counts if len(counts) > 1 else counts[0]
        built = fb.lattice(source, wanted, method, key=key, scale=scale, root=root, cycle=cycle)
        size = f"{sum(built.counts):,} nodes over {built.stages} stages"
        size += f", of which the last {cycle} repeat," if cycle else ""
        print(f"Built {size} by {method} from the {modelling.model} model.")
        shown = paths and with_values(paths, paths.values[:, -built.stages :])
        write(out, lambda file: fb.save_lattice(built, file))
        write_table(node_table, lambda: fb.node_table(built))
        write_table(transition_table, lambda: fb.transition_table(built))
        write(msp, lambda file: fb.save_msp_lattice(built, file))
        write_picture(plot, lambda: fb.plot_lattice(built, shown))
        bar.step("Scoring")
        print_fidelity(fb.fidelity(source, built), method, modelling.scale)
