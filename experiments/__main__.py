"""python -m experiments [FIGURE...] [--quick] --out DIR"""

import argparse
import importlib
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

FIGURES = (2, 3, 4, *range(7, 24))


def figure_number(text: str) -> int:
    number = text.removeprefix("fig")
    if not number.isdecimal() or int(number) not in FIGURES:
        raise argparse.ArgumentTypeError(f"there is no figure {text}; choose from 2-4 and 7-23")
    return int(number)


def _rounded(numbers: "pd.DataFrame") -> str:
    """Every number behind a figure, if they are few enough to read."""
    if len(numbers) > 200:
        return f"It holds {len(numbers):,} rows."
    return numbers.to_csv(index=False, float_format="%.8g")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments", description="Redraw the paper's figures."
    )
    parser.add_argument(
        "figures", nargs="*", type=figure_number, metavar="FIGURE", help="default: all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny cases, only to check that all runs"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    arguments = parser.parse_args()

    # The kernels are small, and BLAS's and XLA's spare threads would only spin between them.
    for threads in ("OPENBLAS_NUM_THREADS", "PJRT_NPROC"):
        os.environ.setdefault(threads, "1")
    import fbjax as fb
    from experiments.common import Run
    from fbjax.cli.console import start_jax
    from fbjax.plots.style import save_figure
    from fbjax.sweeps.programs import release_compiled_code

    start_jax()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number in arguments.figures or FIGURES:
        release_compiled_code()
        started, name = time.process_time(), f"fig{number:02d}"
        script = importlib.import_module(f"experiments.{name}")
        figure, numbers = script.make(Run(arguments.out, arguments.quick))
        title = str(script.__doc__).splitlines()[0].rstrip(".")
        figure.suptitle(title + (" (quick run, reduced cases)" if arguments.quick else ""))
        save_figure(figure, arguments.out / f"{name}.png", dpi=100)
        fb.save_table(numbers, arguments.out / f"{name}.csv")
        spent = time.process_time() - started
        print(f"Wrote {arguments.out / name}.png and .csv in {spent:.0f} s of processor time")
        print(_rounded(numbers), flush=True)


if __name__ == "__main__":
    main()
