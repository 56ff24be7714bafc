"""`fbjax sweep`."""

import os
import pkgutil
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fbjax as fb
from fbjax.cli.console import progress_bar, start_jax


def sweep(
    spec: Annotated[Path, Argument(help="The sweep's TOML file.")],
    out: Annotated[
        Path, Option(help="The folder for results. A sweep resumes what it finds there.")
    ],
    distributed: bool = Option(
        False, "--distributed", help="Join the hosts of a Slurm job or TPU pod."
    ),
    coordinator: str | None = Option(None, help="Instead, join at the first process's HOST:PORT."),
    processes: int | None = Option(None, help="How many processes join.", min=1),
    process_id: int | None = Option(None, help="This process's number, from 0.", min=0),
    function: str | None = Option(
        None, help="Sweep your own f(key, **parameters).", metavar="MODULE:NAME"
    ),
    retry_failed: bool = Option(
        False, "--retry-failed", help="Run the cases that failed before again."
    ),
) -> None:
    """Run a grid of cases on all devices."""
    import jax

    manual = [option is not None for option in (coordinator, processes, process_id)]
    if any(manual) and not all(manual):
        raise ValueError("Give --coordinator, --processes and --process-id together.")
    # Joining comes before anything that could start JAX's backend, such as the user's module.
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
    try:
        _run(spec, out, function, retry_failed)
    except Exception as error:
        if jax.process_count() == 1:
            raise
        # An orderly exit would wait minutes for the other processes, which wait for this one.
        print(f"Error: {error}", file=sys.stderr, flush=True)
        os._exit(1)


def _run(spec: Path, out: Path, function: str | None, retry_failed: bool) -> None:
    start_jax()
    from fbjax.sweeps.store import RESULTS

    chosen = None if function is None else _imported(function)
    with progress_bar(1) as bar:
        table = fb.sweep(spec, out, progress=bar.count, function=chosen, retry_failed=retry_failed)
    if table is not None:
        failed = (table["status"] == "failed").sum()
        advice = " Once the cause is mended, add --retry-failed." if failed else ""
        print(f"Wrote {out / RESULTS}: {len(table):,} cases, of which {failed:,} failed.{advice}")


def _imported(name: str) -> Any:
    if ":" not in name:
        raise ValueError(f"--function takes MODULE:NAME, such as study:run, not {name!r}.")
    sys.path.insert(0, os.getcwd())
    try:
        return pkgutil.resolve_name(name.replace(".py:", ":"))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"Cannot load --function {name}: {error}. The module must be installed, or in this "
            "folder."
        ) from None
