"""`fbjax sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.console import progress_bar, start_jax


def sweep(
    spec: Annotated[Path, Argument(help="The sweep's TOML file.")],
    out: Annotated[
        Path, Option(help="The folder for results. A sweep resumes what it finds there.")
    ],
    distributed: Annotated[
        bool, Option("--distributed", help="Join the hosts of a Slurm job or TPU pod.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(help="Instead, join at the first process's HOST:PORT.")
    ] = None,
    processes: Annotated[int | None, Option(min=1, help="How many processes join.")] = None,
    process_id: Annotated[int | None, Option(min=0, help="This process's number, from 0.")] = None,
) -> None:
    """Run a grid of cases on all devices."""
    start_jax()
    import jax

    from fbjax.sweeps.store import RESULTS

    manual = [option is not None for option in (coordinator, processes, process_id)]
    if any(manual) and not all(manual):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    if coordinator:
        # By default the coordinator would listen on every interface.
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
    elif distributed:
        jax.distributed.initialize()
    with progress_bar(1) as bar:
        table = fb.sweep(spec, out, progress=bar.count)
    if table is not None:
        failed = (table["status"] == "failed").sum()
        print(f"Wrote {out / RESULTS}: {len(table):,} cases, of which {failed:,} failed.")
