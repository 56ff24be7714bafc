"""The command line. Commands import JAX only once they run, so that help is quick."""

import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from fbjax import __version__
from fbjax.cli import demo, distance, forecast, inventory, lattice, quantize, read, reduce, sweep
from fbjax.cli.console import show_warning

app = typer.Typer(
    help="Scenario trees for multi-stage stochastic optimization.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    read.read,
    forecast.forecast,
    quantize.quantize,
    lattice.lattice,
    reduce.reduce,
    distance.distance,
    inventory.inventory,
    sweep.sweep,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _before_any_command(
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    if version:
        print(f"fbjax {__version__}")
        raise typer.Exit


def run() -> None:
    """The program `fbjax`."""
    # The imports create so many objects that collecting at the usual rate would cost seconds.
    gc.set_threshold(1_000_000)
    # Idle BLAS threads would spin for 2²⁶ cycles, on the cores that XLA needs to compile.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
        warnings.simplefilter("ignore", DeprecationWarning)  # from one library to another
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="fbjax")
        except OSError as error:
            cause = f"{error.strerror}: {error.filename}" if error.filename else error
            sys.exit(f"Error: {cause}")
        except (ValueError, RuntimeError) as error:
            sys.exit(f"Error: {error}")
        except MemoryError:
            sys.exit("Error: out of memory. Use a smaller tree or fewer paths.")
