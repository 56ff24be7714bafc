"""What the solvers tell the user: their progress, and why a model has no answer."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np

from fbjax.basics.types import Floats
from fbjax.kernels.driver import PROGRESS, report
from fbjax.linear.stage import StageData

_PATIENCE = 2.0  # seconds before a bar appears


@contextlib.contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the steps done. With no `total`, the bar only shows time."""
    if PROGRESS.handlers or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: report(task, done, total or 0)
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = [task, BarColumn(), *[MofNCompleteColumn()] * bool(total), TimeElapsedColumn()]
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)  # type: ignore[arg-type]
    row, timer = bar.add_task(task, total=total), threading.Timer(_PATIENCE, bar.start)

    def show(done: int) -> None:
        report(task, done, total or 0)
        bar.update(row, completed=done)

    timer.start()
    try:
        yield show
    finally:
        timer.cancel()
        timer.join()
        bar.stop()


def infeasible(place: str) -> ValueError:
    return ValueError(
        f"The program is infeasible at {place}, whatever the nodes before it decide. Relax a "
        "constraint there, or add a slack variable with a high cost."
    )


def unbounded(place: str, name: str) -> ValueError:
    return ValueError(
        f"The program is unbounded at {place}: {name} lowers the cost without end. Give it a "
        "bound. A tree or a lattice with few branches may also offer a sure profit that the "
        "process does not."
    )


def unsolved(place: str, stage: StageData, features: Floats, row: int | None) -> ValueError:
    numbers = stage.at(features)
    sizes = abs(np.hstack([numbers.entries, numbers.rhs, numbers.cost]))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    where = "" if row is None or row >= stage.height else f", in {stage.row_name(row)}"
    return ValueError(
        f"The solver's answer fails its check at {place}{where}. That stage's coefficients range "
        f"from {sizes.min(initial=1):.3g} to {sizes.max(initial=1):.3g}. Make any big M or penalty "
        "as small as is safe."
    )
